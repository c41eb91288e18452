//! An operator or a principal, as the author of a change.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::principal::unknown_principal;
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;

/// Whoever holds a bearer token for the management routes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "role", content = "id", rename_all = "camelCase")]
pub enum Manager {
    Operator(String),
    #[schema(value_type = String)]
    Principal(PrincipalId),
}

impl Manager {
    pub fn reaches(&self, principal: &str) -> bool {
        match self {
            Self::Operator(_) => true,
            Self::Principal(own) => own.as_str() == principal,
        }
    }

    /// The one principal that it reaches; `None` for an operator.
    pub fn principal(&self) -> Option<&PrincipalId> {
        match self {
            Self::Operator(_) => None,
            Self::Principal(own) => Some(own),
        }
    }

    pub fn is_operator(&self) -> bool {
        matches!(self, Self::Operator(_))
    }

    pub fn check_operator(&self) -> Result<(), Error> {
        if self.is_operator() {
            return Ok(());
        }
        Err(Error::new(
            ErrorKind::Forbidden,
            "only an operator may do this",
        ))
    }

    /// The one principal that a list is to be of, if any: a principal sees only its own.
    pub fn listed_principal<'a>(
        &'a self,
        asked: Option<&'a str>,
    ) -> Result<Option<&'a str>, Error> {
        match (asked, self) {
            (Some(asked), _) if !self.reaches(asked) => Err(unknown_principal(asked)),
            (None, Self::Principal(own)) => Ok(Some(own.as_str())),
            (asked, _) => Ok(asked),
        }
    }
}

impl fmt::Display for Manager {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Operator(id) => write!(f, "operator {id}"),
            Self::Principal(id) => write!(f, "principal {id}"),
        }
    }
}
