//! A form body, read as strictly as JSON is.
//!
//! Names nest as in Rack, PHP and Stripe's SDKs: `a[b][0]=x` is `{"a": {"b": ["x"]}}`. Whatever
//! those and Express would read in different ways is refused.

use std::collections::HashSet;

use percent_encoding::percent_decode;

use super::json::{Json, folded};
use crate::guard::Refusal;
use crate::text::printable;

pub const MEDIA_TYPE: &str = "application/x-www-form-urlencoded";
/// Express and PHP drop the parameters past this many.
const MAX_PARAMETERS: usize = 1_000;
const MAX_DEPTH: usize = 16;

pub fn parse(bytes: &[u8]) -> Result<Json, Refusal> {
    let wrong = |fault: &str| Refusal::invalid(format!("the form {fault}"));
    if bytes.contains(&b';') {
        return Err(wrong(
            "has a semicolon, at which some servers split; write it as %3B",
        ));
    }
    let pairs: Vec<_> = bytes.split(|byte| *byte == b'&').collect();
    if pairs.len() > MAX_PARAMETERS {
        return Err(wrong("has more than 1,000 parameters"));
    }
    let (mut form, mut dotted) = (Json::Object(Vec::new()), Vec::new());
    for pair in pairs.into_iter().filter(|pair| !pair.is_empty()) {
        let mut parts = pair.splitn(2, |byte| *byte == b'=');
        let [name, value] = [(); 2].map(|()| decode(parts.next().unwrap_or_default()));
        let (Some(name), Some(value)) = (name, value) else {
            return Err(wrong("is not percent-encoded UTF-8"));
        };
        let shown = printable(&name, 100);
        let steps =
            steps(&name).ok_or_else(|| wrong(&format!("has the ill-formed name `{shown}`")))?;
        dotted.extend(
            name.split_once('.')
                .map(|(head, _)| (head.to_owned(), shown.clone())),
        );
        insert(&mut form, &steps, value).ok_or_else(|| wrong(&format!("gives `{shown}` twice")))?;
    }
    // Spring and ASP.NET read `a.b` as `a[b]`.
    let members: HashSet<_> = form
        .members()
        .iter()
        .map(|(name, _)| folded(name))
        .collect();
    if let Some((_, name)) = dotted
        .iter()
        .find(|(head, _)| !head.contains('[') && members.contains(&folded(head)))
    {
        return Err(wrong(&format!(
            "has `{name}`, which could be taken for a part of another parameter"
        )));
    }
    if let Json::Object(members) = &mut form {
        members.iter_mut().for_each(|(_, value)| make_lists(value));
    }
    Ok(form)
}

fn decode(encoded: &[u8]) -> Option<String> {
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

/// `a[b][]` is `a`, `b` and an empty step, which adds an item to a list.
fn steps(name: &str) -> Option<Vec<&str>> {
    let mut parts = name.split('[');
    let first = parts.next().filter(|first| !first.is_empty());
    let steps = [first]
        .into_iter()
        .chain(parts.map(|part| part.strip_suffix(']')));
    let steps: Vec<_> = steps.collect::<Option<_>>()?;
    let (_, inner) = steps.split_last()?;
    let is_clear = steps.iter().all(|step| !step.contains(']')) && !inner.contains(&"");
    (is_clear && steps.len() <= MAX_DEPTH).then_some(steps)
}

/// `None` if something is there already.
fn insert(holder: &mut Json, steps: &[&str], value: String) -> Option<()> {
    match (holder, steps) {
        (holder @ Json::Null, []) => *holder = Json::Text(value),
        (holder @ Json::Null, [""]) => *holder = Json::List(vec![Json::Text(value)]),
        (Json::List(items), [""]) => items.push(Json::Text(value)),
        (holder @ (Json::Null | Json::Object(_)), [step, rest @ ..]) if !step.is_empty() => {
            if holder.member_mut(step).is_none() {
                holder.set(step, Json::Null);
            }
            insert(holder.member_mut(step)?, rest, value)?;
        }
        _ => return None,
    }
    Some(())
}

/// An object whose names count up from 0 is a list.
fn make_lists(json: &mut Json) {
    let Json::Object(members) = json else { return };
    members.iter_mut().for_each(|(_, value)| make_lists(value));
    if (0..)
        .zip(&*members)
        .all(|(index, (name, _))| *name == usize::to_string(&index))
    {
        *json = Json::List(members.drain(..).map(|(_, item)| item).collect());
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
