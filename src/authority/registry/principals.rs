//! Creating, updating and listing principals, and issuing their API keys.

use futures_util::future::try_join_all;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;

use super::{PrincipalService, parse_jurisdiction};
use crate::audit::AuditEntryType;
use crate::authority::callers::new_api_key;
use crate::authority::directory::check_no_invisible_chars;
use crate::authority::paging::{Page, PageRequest, read_id_page};
use crate::clock::Time;
use crate::crypto;
use crate::error::{Error, ErrorKind};
use crate::ids::PrincipalId;
use crate::limits::MAX_MAGNITUDE;
use crate::model::kill_switch::Stop;
use crate::model::manager::Manager;
use crate::model::principal::{
    PRINCIPAL_INDEX, Principal, check_principal_id, load_or_create_principal, unknown_principal,
};
use crate::txn::Txn;

#[derive(Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct NewPrincipal {
    id: String,
    /// A two-letter country code.
    jurisdiction: Option<String>,
    /// The total that the principal's agents may spend in 24 hours, in cents.
    daily_limit: Option<u64>,
    /// Whether public trust queries show the principal's identity and its agents' history.
    public: Option<bool>,
}

/// A partial update: an absent member is left unchanged, and a null member is removed.
#[derive(Clone, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub struct PrincipalChange {
    #[serde(
        default,
        deserialize_with = "deserialize_present",
        skip_serializing_if = "Option::is_none"
    )]
    jurisdiction: Option<Option<String>>,
    #[serde(
        default,
        deserialize_with = "deserialize_present",
        skip_serializing_if = "Option::is_none"
    )]
    daily_limit: Option<Option<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    public: Option<bool>,
}

/// A principal's API key. It is returned only once, and only its hash is stored.
#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct ApiKey {
    id: String,
    api_key: String,
}

#[derive(Serialize, utoipa::ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct PrincipalView {
    pub id: String,
    #[schema(value_type = String, format = DateTime)]
    pub created_at: Time,
    pub jurisdiction: Option<String>,
    pub daily_limit: Option<u64>,
    pub public: bool,
    pub has_api_key: bool,
    pub stop: Option<Stop>,
}

impl PrincipalService {
    /// Creates a principal and returns its API key. This also works for a principal that was
    /// created implicitly with its first agent, and so has no key yet.
    pub async fn create_principal(
        &self,
        by: Manager,
        request: NewPrincipal,
    ) -> Result<ApiKey, Error> {
        check_principal_id(&request.id)
            .map_err(|problem| Error::invalid(format!("id: {problem}")))?;
        let change = PrincipalChange {
            jurisdiction: request.jurisdiction.map(Some),
            daily_limit: request.daily_limit.map(Some),
            public: request.public,
        };
        let id = PrincipalId::new(request.id.as_str());
        let api_key = new_api_key(&id);
        let (hash, keys) = (
            crypto::sha256(&api_key),
            vec![Principal::key(&id).into_name()],
        );
        let is_configured = self.sources.find_by_principal(&request.id).is_some();
        let created = self.transactions.transact(&request.id, keys, move |txn| {
            if !is_configured && txn.get(&Principal::key(&txn.principal_id()))?.is_none() {
                check_no_invisible_chars("principal id", txn.partition_key())
                    .map_err(|problem| Error::invalid(problem).with_hint_prefix("id"))?;
            }
            let mut principal = load_or_create_principal(txn)?;
            if principal.api_key_hash.replace(hash).is_some() {
                let hint =
                    "this principal exists; POST /v1/principals/{id}/keys gives it a new API key";
                return Err(Error::conflict(hint));
            }
            change.apply(txn, &mut principal, &by, AuditEntryType::PrincipalCreated)?;
            txn.put(Principal::key(&txn.principal_id()), principal);
            Ok(())
        });
        created.await?;
        Ok(ApiKey {
            id: request.id,
            api_key,
        })
    }

    pub async fn update_principal(
        &self,
        by: &Manager,
        id: &PrincipalId,
        change: PrincipalChange,
    ) -> Result<PrincipalView, Error> {
        if !by.is_operator() && (change.jurisdiction.is_some() || change.daily_limit.is_some()) {
            return Err(Error::new(
                ErrorKind::Forbidden,
                "only an operator may set jurisdiction or dailyLimit",
            ));
        }
        let caller = by.clone();
        let changed = self
            .principal_records
            .update(by, id, move |txn, principal| {
                change.apply(txn, principal, &caller, AuditEntryType::PrincipalChanged)?;
                Ok(principal.clone())
            });
        Ok(self.principal_view(id, changed.await?))
    }

    /// Issues a new API key. The old key stops working immediately.
    pub async fn rotate_api_key(&self, by: &Manager, id: PrincipalId) -> Result<ApiKey, Error> {
        let api_key = new_api_key(&id);
        let (hash, caller) = (crypto::sha256(&api_key), by.clone());
        let rotated = self
            .principal_records
            .update(by, &id, move |txn, principal| {
                principal.api_key_hash = Some(hash);
                txn.audit(
                    None,
                    &AuditEntryType::ApiKeyRotated.with(json!({"by": caller})),
                )
            });
        rotated.await?;
        Ok(ApiKey {
            id: id.to_string(),
            api_key,
        })
    }

    pub async fn find_principal(
        &self,
        by: &Manager,
        id: &PrincipalId,
    ) -> Result<PrincipalView, Error> {
        let found = self
            .transactions
            .get(id, &Principal::key(id))
            .await?
            .filter(|_| by.can_access(id));
        Ok(self.principal_view(id, found.ok_or_else(|| unknown_principal(id))?))
    }

    /// Lists all principals. Meant for operators only.
    pub async fn list_principals(
        &self,
        by: &Manager,
        paging: &PageRequest,
    ) -> Result<Page<PrincipalView>, Error> {
        let Page { items, next } =
            read_id_page(&self.transactions, None, PRINCIPAL_INDEX, paging).await?;
        let ids: Vec<_> = items.into_iter().map(PrincipalId::new).collect();
        let items = try_join_all(ids.iter().map(|id| self.find_principal(by, id))).await?;
        Ok(Page { items, next })
    }

    fn principal_view(&self, id: &PrincipalId, principal: Principal) -> PrincipalView {
        let daily_limit = self.sources.principal_daily_cents(id, &principal);
        PrincipalView {
            id: id.to_string(),
            created_at: principal.created_at,
            jurisdiction: principal.jurisdiction,
            daily_limit,
            public: principal.public,
            has_api_key: principal.api_key_hash.is_some(),
            stop: principal.switch.stop,
        }
    }
}

impl PrincipalChange {
    fn apply(
        &self,
        txn: &mut Txn<'_>,
        principal: &mut Principal,
        by: &Manager,
        entry_type: AuditEntryType,
    ) -> Result<(), Error> {
        if let Some(jurisdiction) = &self.jurisdiction {
            principal.jurisdiction = jurisdiction
                .as_deref()
                .map(parse_jurisdiction)
                .transpose()?;
        }
        if let Some(limit) = self.daily_limit {
            if limit > Some(MAX_MAGNITUDE) {
                return Err(Error::invalid("dailyLimit: above the limit of 2^53-1"));
            }
            principal.daily_limit_cents = limit;
        }
        principal.public = self.public.unwrap_or(principal.public);
        txn.audit(None, &entry_type.with(json!({"by": by, "settings": self})))
            .map(drop)
    }
}

/// Wraps any present value in `Some`, so that null can be told apart from an absent member.
fn deserialize_present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}
