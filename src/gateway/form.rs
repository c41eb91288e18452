//! A strict parser for URL-encoded form bodies.
//!
//! Names nest as in Rack, PHP and Stripe's SDKs: `a[b][0]=x` is `{"a": {"b": ["x"]}}`. Input that
//! those parsers and Express would read differently is refused.

use std::collections::HashSet;

use percent_encoding::percent_decode;

use super::json::{LosslessJson, fold_name};
use crate::guard::Refusal;
use crate::text::printable;

pub const MEDIA_TYPE: &str = "application/x-www-form-urlencoded";
/// Express and PHP drop the parameters past this many.
const MAX_PARAMETERS: usize = 1_000;
const MAX_DEPTH: usize = 16;

pub fn parse(bytes: &[u8]) -> Result<LosslessJson, Refusal> {
    let invalid = |fault: &str| Refusal::invalid(format!("the form {fault}"));
    if bytes.contains(&b';') {
        return Err(invalid(
            "has a semicolon, at which some servers split; write it as %3B",
        ));
    }
    let pairs: Vec<_> = bytes.split(|byte| *byte == b'&').collect();
    if pairs.len() > MAX_PARAMETERS {
        return Err(invalid("has more than 1,000 parameters"));
    }
    let (mut form, mut dotted) = (LosslessJson::Object(Vec::new()), Vec::new());
    for pair in pairs.into_iter().filter(|pair| !pair.is_empty()) {
        let mut parts = pair.splitn(2, |byte| *byte == b'=');
        let [name, value] = [(); 2].map(|()| decode_component(parts.next().unwrap_or_default()));
        let (Some(name), Some(value)) = (name, value) else {
            return Err(invalid("is not percent-encoded UTF-8"));
        };
        let shown = printable(&name, 100);
        let steps = split_name(&name)
            .ok_or_else(|| invalid(&format!("has the ill-formed name `{shown}`")))?;
        dotted.extend(
            name.split_once('.')
                .map(|(head, _)| (head.to_owned(), shown.clone())),
        );
        insert(&mut form, &steps, value)
            .ok_or_else(|| invalid(&format!("gives `{shown}` twice")))?;
    }
    // Spring and ASP.NET read `a.b` as `a[b]`.
    let members: HashSet<_> = form
        .members()
        .iter()
        .map(|(name, _)| fold_name(name))
        .collect();
    if let Some((_, name)) = dotted
        .iter()
        .find(|(head, _)| !head.contains('[') && members.contains(&fold_name(head)))
    {
        return Err(invalid(&format!(
            "has `{name}`, which could be taken for a part of another parameter"
        )));
    }
    if let LosslessJson::Object(members) = &mut form {
        members
            .iter_mut()
            .for_each(|(_, value)| convert_indexed_objects(value));
    }
    Ok(form)
}

fn decode_component(encoded: &[u8]) -> Option<String> {
    let is_escape = |rest: &[u8]| {
        rest.get(..2)
            .is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
    };
    if !encoded.split(|byte| *byte == b'%').skip(1).all(is_escape) {
        return None;
    }
    let spaced: Vec<_> = encoded
        .iter()
        .map(|&it| if it == b'+' { b' ' } else { it })
        .collect();
    String::from_utf8(percent_decode(&spaced).collect()).ok()
}

/// Splits `a[b][]` into `a`, `b` and an empty step, which means "append to a list".
fn split_name(name: &str) -> Option<Vec<&str>> {
    let mut parts = name.split('[');
    let first = parts.next().filter(|first| !first.is_empty());
    let steps = [first]
        .into_iter()
        .chain(parts.map(|part| part.strip_suffix(']')));
    let steps: Vec<_> = steps.collect::<Option<_>>()?;
    let (_, inner) = steps.split_last()?;
    let is_well_formed = steps.iter().all(|step| !step.contains(']')) && !inner.contains(&"");
    (is_well_formed && steps.len() <= MAX_DEPTH).then_some(steps)
}

/// Returns `None` if `steps` conflicts with a value that is already set.
fn insert(parent: &mut LosslessJson, steps: &[&str], value: String) -> Option<()> {
    match (parent, steps) {
        (parent @ LosslessJson::Null, []) => *parent = LosslessJson::Text(value),
        (parent @ LosslessJson::Null, [""]) => {
            *parent = LosslessJson::List(vec![LosslessJson::Text(value)])
        }
        (LosslessJson::List(items), [""]) => items.push(LosslessJson::Text(value)),
        (parent @ (LosslessJson::Null | LosslessJson::Object(_)), [step, rest @ ..])
            if !step.is_empty() =>
        {
            if parent.member_mut(step).is_none() {
                parent.set(step, LosslessJson::Null);
            }
            insert(parent.member_mut(step)?, rest, value)?;
        }
        _ => return None,
    }
    Some(())
}

/// Converts each object whose keys are 0, 1, 2 and so on into a list.
fn convert_indexed_objects(json: &mut LosslessJson) {
    let LosslessJson::Object(members) = json else {
        return;
    };
    members
        .iter_mut()
        .for_each(|(_, value)| convert_indexed_objects(value));
    if (0..)
        .zip(&*members)
        .all(|(index, (name, _))| *name == usize::to_string(&index))
    {
        *json = LosslessJson::List(members.drain(..).map(|(_, item)| item).collect());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_nest_as_payment_sdks_write_them() {
        let form = "amount=2000&to=Zo%C3%AB+Ltd&meta%5Border%5D=17&items[0][price]=5&expand[]=a&expand[]=b&flag";
        assert_eq!(
            parse(form.as_bytes()).unwrap().to_string(),
            r#"{"amount":"2000","to":"Zoë Ltd","meta":{"order":"17"},"items":[{"price":"5"}],"expand":["a","b"],"flag":""}"#
        );
    }

    #[test]
    fn what_servers_read_differently_is_refused() {
        for (form, cause) in [
            ("amount=1&amount=9", "twice"),
            ("amount=1&%61mount=9", "twice"),
            ("amount=1&amount[]=9", "twice"),
            ("amount[x]=9&amount=1", "twice"),
            ("a[0]=1&a[]=9", "twice"),
            ("amount=1&[amount]=9", "ill-formed"),
            ("amount=1&amount]=9", "ill-formed"),
            ("a[b]=1&a[b]c=9", "ill-formed"),
            ("a[][b]=1", "ill-formed"),
            ("order[amount]=1&order.amount=9", "could be taken for"),
            ("amount=1&x=;amount=9", "semicolon"),
            ("amount=1&%u0061mount=9", "percent-encoded"),
            ("to=%E9", "UTF-8"),
            (&format!("{}to=x", "&".repeat(1_000)), "1,000"),
        ] {
            let refusal = parse(form.as_bytes()).unwrap_err();
            assert!(refusal.reason().contains(cause), "{form}: {refusal}");
        }
    }
}
