//! Newtypes for agent and principal ids, so that they cannot be confused with each other or with
//! unchecked text from a caller.
//!
//! Wrapping an id does not validate it. A new id is checked where it is first claimed, and an id
//! that an earlier release stored must stay usable even if it would be refused today.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn new(id: impl Into<Arc<str>>) -> Self {
                Self(id.into())
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

id_type! {
    /// An agent's real id, never a pseudonym. An id that a caller sent may be either, so it stays a
    /// string until `Pseudonyms` has resolved it. Cloning is cheap.
    AgentId
}

id_type! {
    /// A principal's id. It is also the name of its audit chain and its partition key. Cloning is
    /// cheap.
    PrincipalId
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_is_stored_and_sent_as_a_plain_string() {
        let (id, stored) = (AgentId::new("zoë"), rmp_serde::to_vec("zoë").unwrap());
        assert_eq!(rmp_serde::to_vec_named(&id).unwrap(), stored);
        assert_eq!(rmp_serde::from_slice::<AgentId>(&stored).unwrap(), id);
        assert_eq!(serde_json::json!(PrincipalId::new("p")), "p");
    }
}
