//! Validation of request fields that several services share.

use crate::error::Error;
use crate::limits::MAX_ACTION_ID_CHARS;

/// Checks that `text` has 1 to 255 characters and no control characters. The error names `field`.
pub fn check_identifier(field: &str, text: &str) -> Result<(), Error> {
    if (1..=MAX_ACTION_ID_CHARS).contains(&text.chars().count()) && !text.contains(char::is_control)
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{field}: must have 1 to 255 characters, and no control character"
    )))
}
