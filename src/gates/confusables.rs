//! Confusable characters: homoglyphs, digits used as letters, and invisible characters.

/// The Latin letter that a Cyrillic or Greek letter looks like.
pub fn latin_homoglyph(c: char) -> Option<char> {
    const HOMOGLYPHS: [(&str, &str); 2] = [
        (
            "АВЕЅІЈКМНОРСТУХԚԜаеѕіјорсухԁһӏԛԝкмтнв",
            "ABESIJKMHOPCTYXQWaesijopcyxdhlqwkmthb",
        ),
        ("ΑΒΕΖΗΙΚΜΝΟΡΤΥΧαεικνορτυχγϲϳ", "ABEZHIKMNOPTYXaeikvoptuxycj"),
    ];
    HOMOGLYPHS
        .iter()
        .flat_map(|(foreign, latin)| foreign.chars().zip(latin.chars()))
        .find_map(|(foreign, latin)| (foreign == c).then_some(latin))
}

/// The letter that a digit replaces in leetspeak. Other bytes are returned unchanged.
pub fn letter_for_digit(c: u8) -> u8 {
    match c {
        b'0' => b'o',
        b'1' => b'i',
        b'3' => b'e',
        b'4' => b'a',
        b'5' => b's',
        b'7' => b't',
        b'8' => b'b',
        b'6' | b'9' => b'g',
        other => other,
    }
}

/// Whether `c` is a joiner, direction mark, filler, variation selector or tag. These are not
/// displayed, so they can break up a word without a reader noticing.
pub fn is_invisible(c: char) -> bool {
    matches!(c,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}' | '\u{1160}' | '\u{180b}'..='\u{180f}'
        | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}'
        | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{e0000}'..='\u{e01ef}')
}
