//! Lists in XML: streams the document and builds a small tree for one entry at a time.
//!
//! Only character references and XML's five own entities are read. A document type declaration,
//! which could define others, is refused.

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{Entry, Format, ListFile, Unreadable, eu, ofac, uk, un};
use crate::text::printable;

const MAX_DEPTH: usize = 32;

/// An element without its namespace. Its attributes are among its children.
#[derive(Default)]
pub struct Node {
    pub name: String,
    pub text: String,
    children: Vec<Node>,
}

impl Node {
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a Node> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The items of a wrapper such as `<akaList><aka>`.
    pub fn within<'a>(&'a self, list: &'a str, item: &'a str) -> impl Iterator<Item = &'a Node> {
        self.all(list).flat_map(move |list| list.all(item))
    }

    /// The text of the first child of this name, or nothing.
    pub fn get<'a>(&'a self, name: &'a str) -> &'a str {
        self.all(name).next().map_or("", |child| child.text.trim())
    }
}

pub fn read(text: &str) -> Result<ListFile, Unreadable> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    Document::default().read(&mut reader).map_err(|cause| {
        let read = text.bytes().take(reader.buffer_position() as usize);
        Unreadable::at(1 + read.filter(|byte| *byte == b'\n').count() as u64, cause)
    })
}

#[derive(Clone, Copy)]
struct Schema {
    format: Format,
    entry_names: &'static [&'static str],
    entry: fn(&Node) -> Entry,
}

impl Schema {
    fn of(root: &str) -> Result<Self, String> {
        let (format, entry_names, entry): (_, &[&str], fn(&Node) -> Entry) = match root {
            "sdnList" => (Format::OfacXml, &["sdnEntry"], ofac::entry),
            "export" => (Format::EuXml, &["sanctionEntity"], eu::entry),
            "Designations" => (Format::UkXml, &["Designation"], uk::entry),
            "CONSOLIDATED_LIST" => (Format::UnXml, &["INDIVIDUAL", "ENTITY"], un::entry),
            "html" | "HTML" => return Err(WEB_PAGE.into()),
            other => {
                return Err(format!(
                    "<{}> is not the root of OFAC's SDN.XML or of an EU, UK or UN list",
                    printable(other, 40)
                ));
            }
        };
        Ok(Self {
            format,
            entry_names,
            entry,
        })
    }
}

const WEB_PAGE: &str = "this is a web page, not a list";

#[derive(Default)]
struct Document {
    schema: Option<Schema>,
    depth: usize,
    /// The entry being read, and the elements open inside it.
    open: Vec<Node>,
    entries: Vec<Entry>,
}

impl Document {
    fn read(mut self, reader: &mut Reader<&[u8]>) -> Result<ListFile, String> {
        loop {
            match reader.read_event().map_err(broken)? {
                Event::Start(start) => self.start(&start)?,
                Event::End(_) => self.end()?,
                Event::Text(text) => self.text(&text),
                Event::CData(text) => self.text(&text),
                Event::GeneralRef(reference) => self.text(&resolve(&reference)?),
                Event::DocType(kind) if kind.to_ascii_lowercase().starts_with("html") => {
                    return Err(WEB_PAGE.into());
                }
                Event::DocType(_) => {
                    return Err("a DOCTYPE is not accepted: entities are never expanded".into());
                }
                Event::Eof => break,
                _ => {}
            }
        }
        match self.schema {
            Some(schema) if self.depth == 0 => Ok(ListFile::new(schema.format, self.entries)),
            _ => Err("the file is cut off: it ends before its last tag".into()),
        }
    }

    fn start(&mut self, start: &BytesStart) -> Result<(), String> {
        let name = start.local_name();
        let name: &str = name.as_ref();
        let schema = match self.schema {
            Some(schema) => schema,
            None => *self.schema.insert(Schema::of(name)?),
        };
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
        }
        if self.open.is_empty() && !schema.entry_names.contains(&name) {
            return Ok(());
        }
        let mut node = Node {
            name: name.to_owned(),
            ..Node::default()
        };
        for attribute in start.attributes() {
            let attribute = attribute.map_err(broken)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            node.children.push(Node {
                name: attribute.key.local_name().as_ref().to_owned(),
                text: value.map_err(broken)?.into_owned(),
                children: Vec::new(),
            });
        }
        self.open.push(node);
        Ok(())
    }

    fn end(&mut self) -> Result<(), String> {
        self.depth = self.depth.saturating_sub(1);
        match (self.open.pop(), self.open.last_mut(), self.schema) {
            (Some(node), Some(parent), _) => parent.children.push(node),
            (Some(node), None, Some(schema)) => {
                let entry = (schema.entry)(&node);
                if entry.id.is_empty() {
                    return Err(format!("the <{}> that ends here has no id", node.name));
                }
                self.entries.push(entry);
            }
            _ => {}
        }
        Ok(())
    }

    fn text(&mut self, text: &str) {
        if let Some(node) = self.open.last_mut() {
            node.text.push_str(text);
        }
    }
}

fn resolve(reference: &BytesRef) -> Result<String, String> {
    match reference.resolve_char_ref().map_err(broken)? {
        Some(c) => Ok(c.into()),
        None => (resolve_xml_entity(reference).map(str::to_owned))
            .ok_or_else(|| format!("the entity &{}; is not expanded", printable(reference, 40))),
    }
}

fn broken(error: impl std::fmt::Display) -> String {
    let error = printable(&error.to_string(), 200);
    format!("the XML is broken or cut off: {error}")
}
