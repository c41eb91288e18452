//! The authority's configuration, in the form that its services use.

use std::sync::Arc;

use crate::authority::archive::ArchiveFolder;
use crate::authority::callers::Callers;
use crate::authority::events::EventReceiver;
use crate::authority::logins::ConsoleSettings;
use crate::authority::pseudonyms::PseudonymCipher;
use crate::authority::registry::RegistrySettings;
use crate::authority::signing_keys::SigningKeySettings;
use crate::authority::sources::IdentitySource;
use crate::trust::Policy;

/// All the settings that the authority is built from.
pub struct AuthoritySettings {
    /// Our public URL, and the `iss` of everything that we sign.
    pub issuer: String,
    pub policy: Policy,
    pub sources: Vec<IdentitySource>,
    pub callers: Callers,
    pub registry: RegistrySettings,
    /// Set if any client is pseudonymous.
    pub pseudonyms: Option<PseudonymCipher>,
    pub gates: crate::gates::GateChain,
    pub atep: crate::atep::AtepSettings,
    pub console: ConsoleSettings,
    pub keys: SigningKeySettings,
    pub receivers: Arc<[EventReceiver]>,
    /// Whether other replicas may use the store too.
    pub shares_store: bool,
    pub archive: ArchiveFolder,
}
