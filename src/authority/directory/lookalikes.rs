//! Rejects new ids that look like existing ones because they contain invisible characters.
//!
//! A caller that registers an id can choose another, so such an id may contain no invisible
//! character at all. Ids from an issuer cannot be chosen, so one is rejected only if it looks like
//! an id that is taken. Existing ids are never checked, so their agents keep working and can still
//! be stopped.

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

    /// If `id` has invisible characters, indexes it by its visible form so that
    /// `has_lookalike_agent` finds it.
    pub async fn index_by_visible_form(&self, id: &AgentId) -> Result<(), Error> {
        let visible = AgentId::new(visible_form(id));
        if visible == *id {
            return Ok(());
        }
        let (partition_key, id) = (visible.clone(), id.to_owned());
        let indexed = self
            .transactions
            .transact(&partition_key, Vec::new(), move |txn| {
                txn.put(spelling_key(&visible), id.clone());
                Ok(())
            });
        indexed.await
    }
}

pub fn lookalike_message(what: &str) -> String {
    format!("the {what} differs from another only by invisible characters or spaces at its ends")
}

/// Rejects an id that has invisible characters or a space at either end. This applies to ids that
/// their owner chooses.
pub fn check_no_invisible_chars(what: &str, id: &str) -> Result<(), String> {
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

/// The id as it appears: whitespace becomes plain spaces, invisible characters are removed, and the
/// ends are trimmed.
pub fn visible_form(id: &str) -> String {
    let spaced = id.chars().map(|c| if c.is_whitespace() { ' ' } else { c });
    let visible: String = spaced.filter(|c| !is_invisible(*c)).collect();
    visible.trim().to_owned()
}

/// Matches Unicode's Default_Ignorable_Code_Point, all whitespace except the plain space, the blank
/// Braille pattern and the interlinear annotation marks.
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
    fn is_invisible_matches_the_unicode_tables() {
        let class = r"[\p{Default_Ignorable_Code_Point}\s\u{2800}\u{fff9}-\u{fffb}--\x20]";
        let all: String = (char::MIN..=char::MAX).collect();
        let pattern = regex::Regex::new(class).unwrap();
        let expected: String = pattern.find_iter(&all).map(|it| it.as_str()).collect();
        let listed: String = all.chars().filter(|c| is_invisible(*c)).collect();
        assert_eq!(listed, expected);
    }
}
