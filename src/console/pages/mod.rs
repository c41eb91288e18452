//! The pages of the console, with one module for each section.

pub mod agent;
pub mod agents;
pub mod audit;
pub mod hints;
pub mod inspector;
pub mod overview;
pub mod reviews;

use super::layout::PageResponse;
use super::session::SessionRequest;
use crate::error::{Error, ErrorKind};

/// The page for a path that matches no other route.
pub async fn not_found(_: &SessionRequest) -> Result<PageResponse, Error> {
    Err(no_such_page())
}

pub fn no_such_page() -> Error {
    Error::new(ErrorKind::NotFound, "the console has no such page")
}
