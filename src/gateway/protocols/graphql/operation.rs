//! The fields that a request would run, behind any aliases, fragments and variables.
//!
//! `@skip`, `@include` and type conditions are not weighed: a field that might run is counted.

use std::collections::HashMap;
use std::sync::Arc;

use apollo_parser::Parser;
use apollo_parser::cst::{self, CstNode, Definition, Selection};

use crate::gateway::details::Description;
use crate::gateway::json::Json;
use crate::gateway::pattern::{Fit, Pattern};
use crate::gateway::rules::{Rule, Rules, no_rule};
use crate::guard::Refusal;
use crate::text::printable;

const MAX_DEPTH: usize = 64;
const MAX_TOKENS: usize = 50_000;
/// Fragments that each spread the next twice would otherwise take for ever.
const MAX_SELECTIONS: usize = 1_000;

pub struct Field {
    pub rule: Arc<Rule>,
    pub keys: Vec<String>,
    pub arguments: Json,
    pub mutates: bool,
    pub description: Description,
}

struct Walk<'a> {
    rules: &'a Rules,
    /// `Query`, `Mutation` or `Subscription`.
    root: &'static str,
    fragments: HashMap<String, cst::FragmentDefinition>,
    variables: HashMap<String, Json>,
    selections: usize,
    /// The selections that have gone into descriptions.
    described: usize,
    /// Bytes that may yet be copied out of the request.
    copy_budget: usize,
    found: Vec<Field>,
}

/// Where the walk is.
#[derive(Clone, Default)]
struct Trail {
    names: Vec<String>,
    keys: Vec<String>,
    /// The fields above, whose arguments may say whose account is meant.
    parents: Vec<cst::Field>,
    /// A rule allows a field above.
    allowed: bool,
    depth: usize,
}

pub fn fields(request: &Json, rules: &Rules) -> Result<Vec<Field>, Refusal> {
    let query = request
        .text_member("query")?
        .ok_or_else(|| Refusal::invalid("the request has no `query`"))?;
    check_characters(query)?;
    let tree = Parser::new(query)
        .recursion_limit(MAX_DEPTH)
        .token_limit(MAX_TOKENS)
        .parse();
    if let Some(error) = tree.errors().next() {
        let (what, at) = (printable(error.message(), 200), error.index());
        return Err(Refusal::invalid(format!(
            "the query cannot be parsed at byte {at}: {what}"
        )));
    }
    let (mut operations, mut fragments) = (HashMap::new(), HashMap::new());
    for definition in tree.document().definitions() {
        match definition {
            Definition::OperationDefinition(found) => {
                insert_once(&mut operations, name(found.name()), found)?
            }
            Definition::FragmentDefinition(found) => {
                insert_once(
                    &mut fragments,
                    name(found.fragment_name().and_then(|it| it.name())),
                    found,
                )?;
            }
            _ => {
                return Err(Refusal::invalid(
                    "the query may hold only operations and fragments",
                ));
            }
        }
    }
    let operation = match request
        .text_member("operationName")?
        .filter(|name| !name.is_empty())
    {
        Some(wanted) => operations.get(wanted),
        None => operations.values().next().filter(|_| operations.len() == 1),
    };
    let operation = operation
        .ok_or_else(|| Refusal::invalid("operationName must name one of the query's operations"))?;
    let root = match operation.operation_type() {
        Some(kind) if kind.mutation_token().is_some() => "Mutation",
        Some(kind) if kind.subscription_token().is_some() => "Subscription",
        _ => "Query",
    };
    let mut walk = Walk {
        rules,
        root,
        fragments,
        variables: HashMap::new(),
        selections: 0,
        described: 0,
        copy_budget: 16 << 20,
        found: Vec::new(),
    };
    walk.bind(operation, request.member("variables")?)?;
    walk.select(operation.selection_set(), &Trail::default())?;
    Ok(walk.found)
}

impl Walk<'_> {
    fn bind(
        &mut self,
        operation: &cst::OperationDefinition,
        given: Option<&Json>,
    ) -> Result<(), Refusal> {
        let members = match given {
            None => &[][..],
            Some(Json::Object(members)) => members,
            Some(_) => return Err(Refusal::invalid("`variables` must be an object")),
        };
        // Variables are a map to every server, so their names are compared exactly.
        let given: HashMap<_, _> = members.iter().map(|(name, value)| (name, value)).collect();
        let mut bound = HashMap::new();
        for definition in operation
            .variable_definitions()
            .iter()
            .flat_map(|list| list.variable_definitions())
        {
            let name = name(definition.variable().and_then(|variable| variable.name()));
            let value = match given.get(&name) {
                Some(value) => (*value).clone(),
                None => self.value(
                    definition
                        .default_value()
                        .and_then(|default| default.value()),
                )?,
            };
            insert_once(&mut bound, name, value)?;
        }
        self.variables = bound;
        Ok(())
    }

    fn select(&mut self, set: Option<cst::SelectionSet>, trail: &Trail) -> Result<(), Refusal> {
        for selection in set.iter().flat_map(|set| set.selections()) {
            self.selections += 1;
            if self.selections > MAX_SELECTIONS || trail.depth > MAX_DEPTH {
                return Err(Refusal::invalid(
                    "the query's fragments form a cycle, or expand to over 1,000 selections",
                ));
            }
            let trail = Trail {
                depth: trail.depth + 1,
                ..trail.clone()
            };
            match selection {
                Selection::Field(field) => self.field(&field, trail)?,
                Selection::InlineFragment(fragment) => {
                    self.select(fragment.selection_set(), &trail)?
                }
                Selection::FragmentSpread(spread) => {
                    let fragment = self.spread(&spread)?;
                    self.select(fragment, &trail)?;
                }
            }
        }
        Ok(())
    }

    fn field(&mut self, field: &cst::Field, mut trail: Trail) -> Result<(), Refusal> {
        let own_name = name(field.name());
        if own_name == "__typename" {
            return Ok(());
        }
        trail.keys.push(
            field
                .alias()
                .map_or_else(|| own_name.clone(), |alias| name(alias.name())),
        );
        trail.names.push(own_name);
        let path = self.copied(trail.names.join("."))?;
        self.charge(trail.keys.iter().map(String::len).sum())?;
        let qualified = format!("{}.{path}", self.root);
        let names = field_names(self.root, &path);
        let names = names.each_ref().map(String::as_str);
        // Below an allowed field, only a rule that names a deeper one adds anything.
        let rule = self.rules.first(self.root != "Mutation", |rule| {
            match !trail.allowed || names_below(rule, &names) {
                true => rule.pattern.fit_of_names(&names),
                false => Fit::Not,
            }
        })?;
        let has_rules_below = self
            .rules
            .0
            .iter()
            .any(|rule| names.iter().any(|name| rule_below(rule, name)));
        match rule {
            Some(rule) => {
                let (mut arguments, mut description) = (Json::Null, Description::default());
                if rule.action.is_some() {
                    arguments = self.arguments(field)?;
                    description = self.describe(field, &trail, rule, &arguments)?;
                }
                self.found.push(Field {
                    rule: rule.clone(),
                    keys: trail.keys.clone(),
                    arguments,
                    description,
                    mutates: self.root == "Mutation",
                });
                trail.allowed = true;
            }
            None if trail.allowed || (has_rules_below && field.selection_set().is_some()) => {}
            None => return Err(no_rule(&format!("the field {qualified}"))),
        }
        if has_rules_below {
            trail.parents.push(field.clone());
            self.select(field.selection_set(), &trail)
        } else {
            Ok(())
        }
    }

    /// The field with its arguments, those of the fields above it, and all that it selects.
    fn describe(
        &mut self,
        field: &cst::Field,
        trail: &Trail,
        rule: &Rule,
        arguments: &Json,
    ) -> Result<Description, Refusal> {
        let mut description = Description::default()
            .with_text("field", format!("{}.{}", self.root, trail.names.join(".")))
            .with_fields("arguments", arguments.clone(), rule);
        for (parent, name) in trail.parents.iter().zip(&trail.names) {
            if let Some(arguments) = self.shown_arguments(parent, &mut description)? {
                description = description.with(&format!("arguments of {name}"), arguments);
            }
        }
        let selected = self.selected(field.selection_set(), 0, &mut description)?;
        Ok(match selected.is_empty() {
            true => description,
            false => description.with("selects", Json::List(selected)),
        })
    }

    /// Each field of a selection, by its name, or as an object if it has arguments or fields.
    fn selected(
        &mut self,
        set: Option<cst::SelectionSet>,
        depth: usize,
        description: &mut Description,
    ) -> Result<Vec<Json>, Refusal> {
        let mut found = Vec::new();
        for selection in set.iter().flat_map(|set| set.selections()) {
            self.described += 1;
            if self.described > MAX_TOKENS || depth > MAX_DEPTH {
                return Err(Refusal::invalid(
                    "the query's fragments form a cycle, or expand to over 50,000 selections",
                ));
            }
            let inner = match selection {
                Selection::Field(field) => {
                    let mut within = Vec::from_iter(self.shown_arguments(&field, description)?);
                    within.extend(self.selected(field.selection_set(), depth + 1, description)?);
                    let name = self.copied(name(field.name()))?;
                    found.push(match within.is_empty() {
                        true => Json::Text(name),
                        false => Json::Object(vec![(name, Json::List(within))]),
                    });
                    continue;
                }
                Selection::InlineFragment(fragment) => fragment.selection_set(),
                Selection::FragmentSpread(spread) => self.spread(&spread)?,
            };
            found.extend(self.selected(inner, depth + 1, description)?);
        }
        Ok(found)
    }

    /// Without what any rule that may be for a field of this name reads as `content`.
    fn shown_arguments(
        &mut self,
        field: &cst::Field,
        description: &mut Description,
    ) -> Result<Option<Json>, Refusal> {
        if field.arguments().is_none() {
            return Ok(None);
        }
        let (mut arguments, name) = (self.arguments(field)?, name(field.name()));
        for rule in self.rules.0.iter().filter(|rule| rule.content.is_some()) {
            if let Pattern::Name(pattern) = &rule.pattern
                && Pattern::Name(pattern.rsplit('.').next().unwrap_or_default().into())
                    .fits_name(&name)
            {
                description.hide_content(&mut arguments, rule);
            }
        }
        Ok(Some(arguments))
    }

    /// Fragments and variables let a small query stand for a huge one, so every copy is counted.
    fn charge(&mut self, bytes: usize) -> Result<(), Refusal> {
        let left = self.copy_budget.checked_sub(bytes + size_of::<Json>());
        self.copy_budget = left.ok_or_else(|| {
            Refusal::invalid("the query uses large variables or fragments too often")
        })?;
        Ok(())
    }

    fn copied(&mut self, text: String) -> Result<String, Refusal> {
        self.charge(text.len()).map(|()| text)
    }

    fn spread(
        &mut self,
        spread: &cst::FragmentSpread,
    ) -> Result<Option<cst::SelectionSet>, Refusal> {
        let name = self.copied(name(spread.fragment_name().and_then(|it| it.name())))?;
        let unknown = || {
            Refusal::invalid(format!(
                "the fragment {} is not defined",
                printable(&name, 100)
            ))
        };
        Ok(self
            .fragments
            .get(&name)
            .ok_or_else(unknown)?
            .selection_set())
    }

    fn arguments(&mut self, field: &cst::Field) -> Result<Json, Refusal> {
        let given = field
            .arguments()
            .into_iter()
            .flat_map(|list| list.arguments());
        self.object(given.map(|argument| (argument.name(), argument.value())))
    }

    /// A name that is given twice stays twice, and is refused if a rule reads it.
    fn object(
        &mut self,
        members: impl Iterator<Item = (Option<cst::Name>, Option<cst::Value>)>,
    ) -> Result<Json, Refusal> {
        members
            .map(|(key, value)| Ok((self.copied(name(key))?, self.value(value)?)))
            .collect::<Result<_, _>>()
            .map(Json::Object)
    }

    fn value(&mut self, value: Option<cst::Value>) -> Result<Json, Refusal> {
        let Some(value) = value else {
            return Ok(Json::Null);
        };
        self.charge(token(&value).len())?;
        Ok(match &value {
            cst::Value::Variable(variable) => {
                let bound = self
                    .variables
                    .get(&name(variable.name()))
                    .cloned()
                    .unwrap_or_default();
                self.charge(bound.to_string().len())?;
                bound
            }
            // A plain string is also JSON. A block string is left as something that no rule can read.
            cst::Value::StringValue(_) => {
                let unread = || Json::Object(vec![("asWritten".into(), Json::Text(token(&value)))]);
                serde_json::from_str(&token(&value))
                    .map_or_else(|_| Json::List(vec![unread()]), Json::Text)
            }
            cst::Value::IntValue(_) | cst::Value::FloatValue(_) => Json::Number(token(&value)),
            cst::Value::EnumValue(named) => Json::Text(name(named.name())),
            cst::Value::BooleanValue(truth) => Json::Bool(truth.true_token().is_some()),
            cst::Value::NullValue(_) => Json::Null,
            cst::Value::ListValue(list) => Json::List(
                list.values()
                    .map(|item| self.value(Some(item)))
                    .collect::<Result<_, _>>()?,
            ),
            cst::Value::ObjectValue(object) => self.object(
                object
                    .object_fields()
                    .map(|member| (member.name(), member.value())),
            )?,
        })
    }
}

/// The ways in which a rule may name the field at `path`.
pub fn field_names(root: &str, path: &str) -> [String; 3] {
    [
        path.to_owned(),
        format!("{root}.{path}"),
        format!("{}.{path}", root.to_lowercase()),
    ]
}

/// Whether the rule names a field below the parent of the one that goes by `names`.
pub fn names_below(rule: &Rule, names: &[&str]) -> bool {
    let parents = names
        .iter()
        .map(|name| name.rsplit_once('.').map_or("", |(parent, _)| parent));
    parents.into_iter().any(|parent| rule_below(rule, parent))
}

/// Whether the rule names a field below the one at `path`.
fn rule_below(rule: &Rule, path: &str) -> bool {
    matches!(&rule.pattern, Pattern::Name(pattern) if pattern.strip_prefix(path).is_some_and(|rest| rest.starts_with('.')))
}

/// Lexers differ on which of these end a comment, and so on what is a comment and what a mutation.
fn check_characters(query: &str) -> Result<(), Refusal> {
    let unclear = |c: char| {
        (c.is_control() && !matches!(c, '\t' | '\n')) || matches!(c, '\u{2028}' | '\u{2029}')
    };
    if query.split("\r\n").any(|line| line.contains(unclear)) {
        return Err(Refusal::invalid(
            "the query has a control character or an unusual line end; escape it, or use a variable",
        ));
    }
    // They differ on where such a block string ends, too.
    if query.contains("\\\"\"\"") && query.replace("\\\"\"\"", "").contains("\"\"\"") {
        return Err(Refusal::invalid(
            "the query has an escaped block quote; use a variable for that text",
        ));
    }
    Ok(())
}

fn insert_once<T>(map: &mut HashMap<String, T>, name: String, value: T) -> Result<(), Refusal> {
    let twice = Refusal::invalid(format!(
        "the query defines `{}` twice",
        printable(&name, 100)
    ));
    map.insert(name, value).map_or(Ok(()), |_| Err(twice))
}

fn name(name: Option<cst::Name>) -> String {
    name.as_ref().map(token).unwrap_or_default()
}

/// A leaf's own text, without the spaces, commas and comments that the tree keeps beside it.
fn token(node: &impl CstNode) -> String {
    node.syntax()
        .first_token()
        .map(|token| token.text().to_owned())
        .unwrap_or_default()
}
