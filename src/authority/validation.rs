//! Checks of request members that several services share.

use crate::error::Error;
use crate::limits::MAX_ACTION_ID_CHARS;

pub fn check_name(member: &str, text: &str) -> Result<(), Error> {
    if (1..=MAX_ACTION_ID_CHARS).contains(&text.chars().count()) && !text.contains(char::is_control)
    {
        return Ok(());
    }
    Err(Error::invalid(format!(
        "{member}: must have 1 to 255 characters, and no control character"
    )))
}
