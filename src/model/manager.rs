//! The operator or principal who makes a management call.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::principal::unknown_principal;
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;

/// An operator or a principal: a caller of the management routes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(tag = "role", content = "id", rename_all = "camelCase")]
pub enum Manager {
    Operator(String),
    #[schema(value_type = String)]
    Principal(PrincipalId),
}

impl Manager {
    /// An operator can access every principal, and a principal only itself.
    pub fn can_access(&self, principal: &str) -> bool {
        match self {
            Self::Operator(_) => true,
            Self::Principal(own) => own.as_str() == principal,
        }
    }

    /// The only principal that this manager can access. `None` for an operator.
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

    /// The principal to filter a list by, or `None` for all. A principal is always limited to
    /// itself, and asking for another gives a not-found error.
    pub fn principal_filter<'a>(
        &'a self,
        requested: Option<&'a str>,
    ) -> Result<Option<&'a str>, Error> {
        match (requested, self) {
            (Some(requested), _) if !self.can_access(requested) => {
                Err(unknown_principal(requested))
            }
            (None, Self::Principal(own)) => Ok(Some(own.as_str())),
            (requested, _) => Ok(requested),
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
