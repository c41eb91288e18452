//! Refusing new ids that read like another one because some of their characters cannot be seen.
//!
//! Whoever registers an id can choose another, so that id may have no such character at all. An
//! issuer's ids are given, so one is refused only if it reads like an id that is taken. Stored ids
//! are never checked: their agents go on working, and can be stopped.

use super::Directory;
use crate::error::Error;
use crate::ids::AgentId;
use crate::model::directory::spelling_key;

impl Directory {
    /// Whether a claimed agent id differs from the unclaimed `id` only by invisible characters.
    pub async fn has_lookalike_agent(&self, id: &AgentId) -> Result<bool, Error> {
        let visible = AgentId::new(visible_form(id));
        if visible != *id && self.find(&visible).await?.is_some() {
            return Ok(true);
        }
        match self
            .transactions
            .get(&visible, &spelling_key(&visible))
            .await?
        {
            // That id may have been released since.
            Some(other) if other != *id => Ok(self.find(&other).await?.is_some()),
            _ => Ok(false),
        }
    }

    /// Files an id that has invisible characters under its visible form, for its lookalikes to find.
    pub async fn record_spelling(&self, id: &AgentId) -> Result<(), Error> {
        let visible = AgentId::new(visible_form(id));
        if visible == *id {
            return Ok(());
        }
        let (scope, id) = (visible.clone(), id.to_owned());
        let noted = self.transactions.transact(&scope, Vec::new(), move |txn| {
            txn.put(spelling_key(&visible), id.clone());
            Ok(())
        });
        noted.await
    }
}

pub fn lookalike(what: &str) -> String {
    format!("the {what} differs from another only by invisible characters or spaces at its ends")
}

/// For an id that its owner chooses.
pub fn check_visible(what: &str, id: &str) -> Result<(), String> {
    if let Some(hidden) = id.chars().find(|c| is_invisible(*c)) {
        return Err(format!(
            "a new {what} may not hold the invisible character U+{:04X}, since it would read like another",
            u32::from(hidden)
        ));
    }
    if id.starts_with(' ') || id.ends_with(' ') {
        return Err(format!(
            "a new {what} may not start or end with a space, since it would read like another"
        ));
    }
    Ok(())
}

pub fn visible_form(id: &str) -> String {
    let spaced = id.chars().map(|c| if c.is_whitespace() { ' ' } else { c });
    let visible: String = spaced.filter(|c| !is_invisible(*c)).collect();
    visible.trim().to_owned()
}

/// Unicode's Default_Ignorable_Code_Point, every space but the plain one, the blank Braille pattern
/// and the annotation marks.
fn is_invisible(c: char) -> bool {
    (c.is_whitespace() && c != ' ')
        || matches!(c,
            '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}'..='\u{1160}' | '\u{17b4}'..='\u{17b5}'
            | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}'
            | '\u{2060}'..='\u{206f}' | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}'
            | '\u{ffa0}' | '\u{fff0}'..='\u{fffb}' | '\u{1bca0}'..='\u{1bca3}'
            | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_list_agrees_with_the_unicode_tables() {
        let class = r"[\p{Default_Ignorable_Code_Point}\s\u{2800}\u{fff9}-\u{fffb}--\x20]";
        let all: String = (char::MIN..=char::MAX).collect();
        let pattern = regex::Regex::new(class).unwrap();
        let expected: String = pattern.find_iter(&all).map(|it| it.as_str()).collect();
        let listed: String = all.chars().filter(|c| is_invisible(*c)).collect();
        assert_eq!(listed, expected);
    }
}
