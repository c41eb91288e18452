//! Reads, exports and verifies audit chains, and seals them with signed checkpoints.

mod export;
mod reading;
mod sealing;

use std::sync::Arc;

use crate::authority::archive::ArchiveService;
use crate::authority::principals::PrincipalRepository;
use crate::authority::signing_keys::SigningKeyService;
use crate::clock::Clock;
use crate::txn::Transactions;
pub use reading::ChainEntry;

/// Reads, exports, verifies and seals audit chains.
pub struct AuditLogService {
    clock: Clock,
    transactions: Arc<Transactions>,
    principal_records: Arc<PrincipalRepository>,
    signing_keys: Arc<SigningKeyService>,
    archive: Arc<ArchiveService>,
}

impl AuditLogService {
    pub fn new(
        clock: Clock,
        transactions: Arc<Transactions>,
        principal_records: Arc<PrincipalRepository>,
        signing_keys: Arc<SigningKeyService>,
        archive: Arc<ArchiveService>,
    ) -> Arc<Self> {
        Arc::new(Self {
            clock,
            transactions,
            principal_records,
            signing_keys,
            archive,
        })
    }
}
