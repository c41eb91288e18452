//! Finds the fields that a GraphQL request would run, resolving aliases, fragments and variables.
//!
//! `@skip`, `@include` and type conditions are not evaluated: every field that might run counts.

use std::collections::HashMap;
use std::sync::Arc;

use apollo_parser::Parser;
use apollo_parser::cst::{self, CstNode, Definition, Selection};

use crate::gateway::details::CallDescription;
use crate::gateway::json::LosslessJson;
use crate::gateway::pattern::{MatchQuality, RulePattern};
use crate::gateway::rules::{GatewayRule, RuleSet, no_matching_rule};
use crate::guard::Refusal;
use crate::text::printable;

const MAX_DEPTH: usize = 64;
const MAX_TOKENS: usize = 50_000;
/// Bounds the exponential expansion of fragments that each spread the next one twice.
const MAX_SELECTIONS: usize = 1_000;

pub struct MatchedField {
    pub rule: Arc<GatewayRule>,
    pub keys: Vec<String>,
    pub arguments: LosslessJson,
    pub mutates: bool,
    pub description: CallDescription,
}

struct SelectionWalker<'a> {
    rules: &'a RuleSet,
    /// `Query`, `Mutation` or `Subscription`.
    root: &'static str,
    fragments: HashMap<String, cst::FragmentDefinition>,
    variables: HashMap<String, LosslessJson>,
    selections: usize,
    /// How many selections have been added to descriptions.
    described_selections: usize,
    /// How many more bytes may be copied out of the request.
    copy_budget: usize,
    found: Vec<MatchedField>,
}

/// The walker's position in the selection tree.
#[derive(Clone, Default)]
struct WalkPosition {
    names: Vec<String>,
    keys: Vec<String>,
    /// The ancestor fields. Their arguments may identify the account that is acted on.
    parents: Vec<cst::Field>,
    /// A rule has matched an ancestor field.
    ancestor_allowed: bool,
    depth: usize,
}

pub fn matched_fields(
    request: &LosslessJson,
    rules: &RuleSet,
) -> Result<Vec<MatchedField>, Refusal> {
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
                insert_once(&mut operations, name_text(found.name()), found)?
            }
            Definition::FragmentDefinition(found) => {
                insert_once(
                    &mut fragments,
                    name_text(found.fragment_name().and_then(|it| it.name())),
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
    let mut walker = SelectionWalker {
        rules,
        root,
        fragments,
        variables: HashMap::new(),
        selections: 0,
        described_selections: 0,
        copy_budget: 16 << 20,
        found: Vec::new(),
    };
    walker.bind_variables(operation, request.member("variables")?)?;
    walker.visit_selection_set(operation.selection_set(), &WalkPosition::default())?;
    Ok(walker.found)
}

impl SelectionWalker<'_> {
    fn bind_variables(
        &mut self,
        operation: &cst::OperationDefinition,
        given: Option<&LosslessJson>,
    ) -> Result<(), Refusal> {
        let members = match given {
            None => &[][..],
            Some(LosslessJson::Object(members)) => members,
            Some(_) => return Err(Refusal::invalid("`variables` must be an object")),
        };
        // Every server reads variables as a map, so names are compared exactly, without folding.
        let given: HashMap<_, _> = members.iter().map(|(name, value)| (name, value)).collect();
        let mut bound = HashMap::new();
        for definition in operation
            .variable_definitions()
            .iter()
            .flat_map(|list| list.variable_definitions())
        {
            let name = name_text(definition.variable().and_then(|variable| variable.name()));
            let value = match given.get(&name) {
                Some(value) => (*value).clone(),
                None => self.value_to_json(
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

    fn visit_selection_set(
        &mut self,
        set: Option<cst::SelectionSet>,
        position: &WalkPosition,
    ) -> Result<(), Refusal> {
        for selection in set.iter().flat_map(|set| set.selections()) {
            self.selections += 1;
            if self.selections > MAX_SELECTIONS || position.depth > MAX_DEPTH {
                return Err(Refusal::invalid(
                    "the query's fragments form a cycle, or expand to over 1,000 selections",
                ));
            }
            let position = WalkPosition {
                depth: position.depth + 1,
                ..position.clone()
            };
            match selection {
                Selection::Field(field) => self.visit_field(&field, position)?,
                Selection::InlineFragment(fragment) => {
                    self.visit_selection_set(fragment.selection_set(), &position)?
                }
                Selection::FragmentSpread(spread) => {
                    let fragment = self.resolve_spread(&spread)?;
                    self.visit_selection_set(fragment, &position)?;
                }
            }
        }
        Ok(())
    }

    fn visit_field(
        &mut self,
        field: &cst::Field,
        mut position: WalkPosition,
    ) -> Result<(), Refusal> {
        let own_name = name_text(field.name());
        if own_name == "__typename" {
            return Ok(());
        }
        position.keys.push(
            field
                .alias()
                .map_or_else(|| own_name.clone(), |alias| name_text(alias.name())),
        );
        position.names.push(own_name);
        let path = self.charge_string(position.names.join("."))?;
        self.charge_copy(position.keys.iter().map(String::len).sum())?;
        let qualified = format!("{}.{path}", self.root);
        let names = field_names(self.root, &path);
        let names = names.each_ref().map(String::as_str);
        // Below an allowed field, only rules that explicitly name a nested field apply.
        let rule = self.rules.find_first(self.root != "Mutation", |rule| {
            match !position.ancestor_allowed || is_rule_under_parent(rule, &names) {
                true => rule.pattern.match_names(&names),
                false => MatchQuality::NoMatch,
            }
        })?;
        let has_rules_below = self
            .rules
            .0
            .iter()
            .any(|rule| names.iter().any(|name| is_rule_under(rule, name)));
        match rule {
            Some(rule) => {
                let (mut arguments, mut description) =
                    (LosslessJson::Null, CallDescription::default());
                if rule.action.is_some() {
                    arguments = self.arguments_to_json(field)?;
                    description = self.describe_field(field, &position, rule, &arguments)?;
                }
                self.found.push(MatchedField {
                    rule: rule.clone(),
                    keys: position.keys.clone(),
                    arguments,
                    description,
                    mutates: self.root == "Mutation",
                });
                position.ancestor_allowed = true;
            }
            None if position.ancestor_allowed
                || (has_rules_below && field.selection_set().is_some()) => {}
            None => return Err(no_matching_rule(&format!("the field {qualified}"))),
        }
        if has_rules_below {
            position.parents.push(field.clone());
            self.visit_selection_set(field.selection_set(), &position)
        } else {
            Ok(())
        }
    }

    /// Describes the field, its arguments, its ancestors' arguments and its selection set.
    fn describe_field(
        &mut self,
        field: &cst::Field,
        position: &WalkPosition,
        rule: &GatewayRule,
        arguments: &LosslessJson,
    ) -> Result<CallDescription, Refusal> {
        let mut description = CallDescription::default()
            .with_text(
                "field",
                format!("{}.{}", self.root, position.names.join(".")),
            )
            .with_fields("arguments", arguments.clone(), rule);
        for (parent, name) in position.parents.iter().zip(&position.names) {
            if let Some(arguments) = self.shown_arguments(parent, &mut description)? {
                description = description.with(&format!("arguments of {name}"), arguments);
            }
        }
        let selected = self.describe_selection_set(field.selection_set(), 0, &mut description)?;
        Ok(match selected.is_empty() {
            true => description,
            false => description.with("selects", LosslessJson::List(selected)),
        })
    }

    /// Lists the fields of a selection set: as a name, or as an object if the field has arguments
    /// or subfields.
    fn describe_selection_set(
        &mut self,
        set: Option<cst::SelectionSet>,
        depth: usize,
        description: &mut CallDescription,
    ) -> Result<Vec<LosslessJson>, Refusal> {
        let mut found = Vec::new();
        for selection in set.iter().flat_map(|set| set.selections()) {
            self.described_selections += 1;
            if self.described_selections > MAX_TOKENS || depth > MAX_DEPTH {
                return Err(Refusal::invalid(
                    "the query's fragments form a cycle, or expand to over 50,000 selections",
                ));
            }
            let inner = match selection {
                Selection::Field(field) => {
                    let mut within = Vec::from_iter(self.shown_arguments(&field, description)?);
                    within.extend(self.describe_selection_set(
                        field.selection_set(),
                        depth + 1,
                        description,
                    )?);
                    let name = self.charge_string(name_text(field.name()))?;
                    found.push(match within.is_empty() {
                        true => LosslessJson::Text(name),
                        false => LosslessJson::Object(vec![(name, LosslessJson::List(within))]),
                    });
                    continue;
                }
                Selection::InlineFragment(fragment) => fragment.selection_set(),
                Selection::FragmentSpread(spread) => self.resolve_spread(&spread)?,
            };
            found.extend(self.describe_selection_set(inner, depth + 1, description)?);
        }
        Ok(found)
    }

    /// The field's arguments, with those hidden that any rule for a field of this name reads as
    /// `content`.
    fn shown_arguments(
        &mut self,
        field: &cst::Field,
        description: &mut CallDescription,
    ) -> Result<Option<LosslessJson>, Refusal> {
        if field.arguments().is_none() {
            return Ok(None);
        }
        let (mut arguments, name) = (self.arguments_to_json(field)?, name_text(field.name()));
        for rule in self.rules.0.iter().filter(|rule| rule.content.is_some()) {
            if let RulePattern::Name(pattern) = &rule.pattern
                && RulePattern::Name(pattern.rsplit('.').next().unwrap_or_default().into())
                    .matches_name(&name)
            {
                description.hide_content(&mut arguments, rule);
            }
        }
        Ok(Some(arguments))
    }

    /// Charges a copy to the budget. Fragments and variables let a small query expand to a huge
    /// one.
    fn charge_copy(&mut self, bytes: usize) -> Result<(), Refusal> {
        let left = self
            .copy_budget
            .checked_sub(bytes + size_of::<LosslessJson>());
        self.copy_budget = left.ok_or_else(|| {
            Refusal::invalid("the query uses large variables or fragments too often")
        })?;
        Ok(())
    }

    fn charge_string(&mut self, text: String) -> Result<String, Refusal> {
        self.charge_copy(text.len()).map(|()| text)
    }

    fn resolve_spread(
        &mut self,
        spread: &cst::FragmentSpread,
    ) -> Result<Option<cst::SelectionSet>, Refusal> {
        let name =
            self.charge_string(name_text(spread.fragment_name().and_then(|it| it.name())))?;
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

    fn arguments_to_json(&mut self, field: &cst::Field) -> Result<LosslessJson, Refusal> {
        let given = field
            .arguments()
            .into_iter()
            .flat_map(|list| list.arguments());
        self.object_to_json(given.map(|argument| (argument.name(), argument.value())))
    }

    /// Duplicate names are kept, so that the call is refused if a rule reads one.
    fn object_to_json(
        &mut self,
        members: impl Iterator<Item = (Option<cst::Name>, Option<cst::Value>)>,
    ) -> Result<LosslessJson, Refusal> {
        members
            .map(|(key, value)| {
                Ok((
                    self.charge_string(name_text(key))?,
                    self.value_to_json(value)?,
                ))
            })
            .collect::<Result<_, _>>()
            .map(LosslessJson::Object)
    }

    fn value_to_json(&mut self, value: Option<cst::Value>) -> Result<LosslessJson, Refusal> {
        let Some(value) = value else {
            return Ok(LosslessJson::Null);
        };
        self.charge_copy(token_text(&value).len())?;
        Ok(match &value {
            cst::Value::Variable(variable) => {
                let bound = self
                    .variables
                    .get(&name_text(variable.name()))
                    .cloned()
                    .unwrap_or_default();
                self.charge_copy(bound.to_string().len())?;
                bound
            }
            // An ordinary string literal is valid JSON. A block string is not, so it is wrapped in
            // a value that rules refuse to read.
            cst::Value::StringValue(_) => {
                let unread = || {
                    LosslessJson::Object(vec![(
                        "asWritten".into(),
                        LosslessJson::Text(token_text(&value)),
                    )])
                };
                serde_json::from_str(&token_text(&value))
                    .map_or_else(|_| LosslessJson::List(vec![unread()]), LosslessJson::Text)
            }
            cst::Value::IntValue(_) | cst::Value::FloatValue(_) => {
                LosslessJson::Number(token_text(&value))
            }
            cst::Value::EnumValue(named) => LosslessJson::Text(name_text(named.name())),
            cst::Value::BooleanValue(literal) => LosslessJson::Bool(literal.true_token().is_some()),
            cst::Value::NullValue(_) => LosslessJson::Null,
            cst::Value::ListValue(list) => LosslessJson::List(
                list.values()
                    .map(|item| self.value_to_json(Some(item)))
                    .collect::<Result<_, _>>()?,
            ),
            cst::Value::ObjectValue(object) => self.object_to_json(
                object
                    .object_fields()
                    .map(|member| (member.name(), member.value())),
            )?,
        })
    }
}

/// The names by which a rule can match the field at `path`.
pub fn field_names(root: &str, path: &str) -> [String; 3] {
    [
        path.to_owned(),
        format!("{root}.{path}"),
        format!("{}.{path}", root.to_lowercase()),
    ]
}

/// Whether the rule's pattern starts with the path of the parent of the field called `names`.
pub fn is_rule_under_parent(rule: &GatewayRule, names: &[&str]) -> bool {
    let parents = names
        .iter()
        .map(|name| name.rsplit_once('.').map_or("", |(parent, _)| parent));
    parents
        .into_iter()
        .any(|parent| is_rule_under(rule, parent))
}

/// Whether the rule names a field nested under `path`.
fn is_rule_under(rule: &GatewayRule, path: &str) -> bool {
    matches!(&rule.pattern, RulePattern::Name(pattern) if pattern.strip_prefix(path).is_some_and(|rest| rest.starts_with('.')))
}

/// Refuses characters that end a comment in only some lexers. The gateway could otherwise skip as a
/// comment what the server runs as a mutation.
fn check_characters(query: &str) -> Result<(), Refusal> {
    let is_ambiguous = |c: char| {
        (c.is_control() && !matches!(c, '\t' | '\n')) || matches!(c, '\u{2028}' | '\u{2029}')
    };
    if query.split("\r\n").any(|line| line.contains(is_ambiguous)) {
        return Err(Refusal::invalid(
            "the query has a control character or an unusual line end; escape it, or use a variable",
        ));
    }
    // Lexers also disagree on where a block string with an escaped triple quote ends.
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

fn name_text(name: Option<cst::Name>) -> String {
    name.as_ref().map(token_text).unwrap_or_default()
}

/// A leaf node's text, without the whitespace, commas and comments that the syntax tree keeps.
fn token_text(node: &impl CstNode) -> String {
    node.syntax()
        .first_token()
        .map(|token| token.text().to_owned())
        .unwrap_or_default()
}
