//! See `crate::fuzzing`.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use crate::authority::pseudonyms::PseudonymCipher;
use crate::fuzzing::NOW;
use crate::model::decision::DecisionId;
use crate::model::principal::check_principal_id;

/// Only a pseudonym of our making names an agent.
pub fn pseudonym(text: &str) {
    let pseudonyms = PseudonymCipher::new("secret").unwrap();
    assert_eq!(pseudonyms.reveal(text, None), None);
    // NUL is the padding, and no agent's id has one.
    let id = text.trim_end_matches('\0');
    let hidden = pseudonyms.hide("shop", id).unwrap();
    assert_eq!(
        pseudonyms.reveal(&hidden, Some("shop")).as_deref(),
        Some(id)
    );
    assert_eq!(pseudonyms.reveal(&hidden, Some("bank")), None);
    assert_ne!(pseudonyms.hide("bank", id).unwrap(), hidden);
}

/// The input as the principal of a decision. `crate::fuzzing::text` reads it as an id.
pub fn decision_id(text: &str) {
    let id = DecisionId::new(text, NOW);
    let expected = check_principal_id(text).is_ok().then_some(text);
    assert_eq!(id.principal().ok().as_deref(), expected);
    assert_eq!(id.made_at(), NOW);
}
