//! Parses XML lists. The document is streamed, and a small tree is built for one entry at a time.
//!
//! Only character references and XML's five predefined entities are expanded. A document type
//! declaration, which could define others, is rejected.

use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesRef, BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use super::{ListFile, ListFormat, ListParseError, ListedParty, eu, ofac, uk, un};
use crate::text::printable;

const MAX_DEPTH: usize = 32;

/// An element with its namespace removed. Attributes are stored as children.
#[derive(Default)]
pub struct XmlElement {
    pub name: String,
    pub text: String,
    children: Vec<XmlElement>,
}

impl XmlElement {
    pub fn children_named<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a XmlElement> {
        self.children.iter().filter(move |child| child.name == name)
    }

    /// The items of a wrapper such as `<akaList><aka>`.
    pub fn nested<'a>(
        &'a self,
        list: &'a str,
        item: &'a str,
    ) -> impl Iterator<Item = &'a XmlElement> {
        self.children_named(list)
            .flat_map(move |list| list.children_named(item))
    }

    /// The trimmed text of the first child with this name, or an empty string.
    pub fn child_text<'a>(&'a self, name: &'a str) -> &'a str {
        self.children_named(name)
            .next()
            .map_or("", |child| child.text.trim())
    }
}

pub fn parse(text: &str) -> Result<ListFile, ListParseError> {
    let mut reader = Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    XmlParser::default().read(&mut reader).map_err(|cause| {
        let read = text.bytes().take(reader.buffer_position() as usize);
        ListParseError::at(1 + read.filter(|byte| *byte == b'\n').count() as u64, cause)
    })
}

#[derive(Clone, Copy)]
struct XmlSchema {
    format: ListFormat,
    entry_names: &'static [&'static str],
    parse_entry: fn(&XmlElement) -> ListedParty,
}

impl XmlSchema {
    fn for_root(root: &str) -> Result<Self, String> {
        let (format, entry_names, parse_entry): (_, &[&str], fn(&XmlElement) -> ListedParty) =
            match root {
                "sdnList" => (ListFormat::OfacXml, &["sdnEntry"], ofac::parse_xml_entry),
                "export" => (ListFormat::EuXml, &["sanctionEntity"], eu::parse_xml_entry),
                "Designations" => (ListFormat::UkXml, &["Designation"], uk::parse_xml_entry),
                "CONSOLIDATED_LIST" => (
                    ListFormat::UnXml,
                    &["INDIVIDUAL", "ENTITY"],
                    un::parse_xml_entry,
                ),
                "html" | "HTML" => return Err(WEB_PAGE_ERROR.into()),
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
            parse_entry,
        })
    }
}

const WEB_PAGE_ERROR: &str = "this is a web page, not a list";

#[derive(Default)]
struct XmlParser {
    schema: Option<XmlSchema>,
    depth: usize,
    /// The entry being read, and the elements open inside it.
    open_elements: Vec<XmlElement>,
    entries: Vec<ListedParty>,
}

impl XmlParser {
    fn read(mut self, reader: &mut Reader<&[u8]>) -> Result<ListFile, String> {
        loop {
            match reader.read_event().map_err(malformed)? {
                Event::Start(start) => self.start(&start)?,
                Event::End(_) => self.end()?,
                Event::Text(text) => self.text(&text),
                Event::CData(text) => self.text(&text),
                Event::GeneralRef(reference) => self.text(&resolve_reference(&reference)?),
                Event::DocType(kind) if kind.to_ascii_lowercase().starts_with("html") => {
                    return Err(WEB_PAGE_ERROR.into());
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
            None => *self.schema.insert(XmlSchema::for_root(name)?),
        };
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(format!("elements are nested more than {MAX_DEPTH} deep"));
        }
        if self.open_elements.is_empty() && !schema.entry_names.contains(&name) {
            return Ok(());
        }
        let mut node = XmlElement {
            name: name.to_owned(),
            ..XmlElement::default()
        };
        for attribute in start.attributes() {
            let attribute = attribute.map_err(malformed)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0);
            node.children.push(XmlElement {
                name: attribute.key.local_name().as_ref().to_owned(),
                text: value.map_err(malformed)?.into_owned(),
                children: Vec::new(),
            });
        }
        self.open_elements.push(node);
        Ok(())
    }

    fn end(&mut self) -> Result<(), String> {
        self.depth = self.depth.saturating_sub(1);
        match (
            self.open_elements.pop(),
            self.open_elements.last_mut(),
            self.schema,
        ) {
            (Some(node), Some(parent), _) => parent.children.push(node),
            (Some(node), None, Some(schema)) => {
                let entry = (schema.parse_entry)(&node);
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
        if let Some(node) = self.open_elements.last_mut() {
            node.text.push_str(text);
        }
    }
}

fn resolve_reference(reference: &BytesRef) -> Result<String, String> {
    match reference.resolve_char_ref().map_err(malformed)? {
        Some(c) => Ok(c.into()),
        None => (resolve_xml_entity(reference).map(str::to_owned))
            .ok_or_else(|| format!("the entity &{}; is not expanded", printable(reference, 40))),
    }
}

fn malformed(error: impl std::fmt::Display) -> String {
    let error = printable(&error.to_string(), 200);
    format!("the XML is broken or cut off: {error}")
}
