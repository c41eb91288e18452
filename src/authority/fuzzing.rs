//! Fuzz checks for pseudonyms and decision ids. `crate::fuzzing` calls them.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use crate::authority::pseudonyms::PseudonymCipher;
use crate::fuzzing::NOW;
use crate::model::decision::DecisionId;
use crate::model::principal::check_principal_id;

/// Arbitrary text must not decrypt as a pseudonym, and a real one must decrypt only for its client.
pub fn pseudonym(text: &str) {
    let cipher = PseudonymCipher::new("secret").unwrap();
    assert_eq!(cipher.decrypt(text, None), None);
    // NUL is the padding, and no agent's id has one.
    let id = text.trim_end_matches('\0');
    let pseudonym = cipher.encrypt("shop", id).unwrap();
    assert_eq!(
        cipher.decrypt(&pseudonym, Some("shop")).as_deref(),
        Some(id)
    );
    assert_eq!(cipher.decrypt(&pseudonym, Some("bank")), None);
    assert_ne!(cipher.encrypt("bank", id).unwrap(), pseudonym);
}

/// Uses the input as the principal in a decision id. `crate::fuzzing::text` parses the input as a
/// whole decision id.
pub fn decision_id(text: &str) {
    let id = DecisionId::new(text, NOW);
    let expected = check_principal_id(text).is_ok().then_some(text);
    assert_eq!(id.principal().ok().as_deref(), expected);
    assert_eq!(id.created_at(), NOW);
}
