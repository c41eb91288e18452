//! Refusing new ids that read like another one because some of their characters cannot be seen.

/// For an id that is about to be claimed. Ids that are stored already are never checked, so their
/// agents go on working, and can be stopped.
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
