//! Token revocation (RFC 7009).

use serde_json::json;

use super::RevocationService;
use crate::audit::AuditEntryType;
use crate::authority::access_tokens::AccessToken;
use crate::authority::callers::Client;
use crate::error::{Error, ErrorKind};
use crate::identity::IdentityError;
use crate::model::replay::{REPLAY_MARGIN_MS, revocation_key};

impl RevocationService {
    /// Revokes one of our tokens. Also succeeds for a token that is invalid, expired or already
    /// revoked (RFC 7009 section 2.2).
    pub async fn revoke_token(&self, client: Option<&Client>, text: &str) -> Result<(), Error> {
        let token = match self.access_tokens.verify(text) {
            Some(Ok(token)) => token,
            // Another issuer's token cannot be revoked here, so do not report success for one that
            // introspection would still accept.
            None => {
                if let Err(IdentityError::Refused(_)) =
                    self.verifier.verify_for_any_audience(text).await
                {
                    return Ok(());
                }
                return Err(Error::new(
                    ErrorKind::UnsupportedToken,
                    "only this authority's tokens can be revoked here; to end another issuer's \
                     tokens, kill the agent",
                ));
            }
            Some(Err(_)) => return Ok(()),
        };
        self.check_may_revoke(client, &token)?;
        let Some(owner) = self.directory.find(&token.agent_id()).await? else {
            return Ok(());
        };
        let client_id = client.map(|client| client.id.clone());
        let keys = vec![revocation_key(&token.jti).into_name()];
        let revoked = self
            .transactions
            .transact(&owner.principal, keys, move |txn| {
                txn.await_replica();
                if txn.get(&revocation_key(&token.jti))?.is_none() {
                    txn.put_until(
                        revocation_key(&token.jti),
                        (),
                        token.expires_at().plus_ms(REPLAY_MARGIN_MS),
                    );
                    let entry = AuditEntryType::TokenRevoked
                        .with(json!({"jti": token.jti, "clientId": client_id}));
                    txn.audit(Some(&token.agent_id()), &entry)?;
                }
                Ok(())
            });
        revoked.await
    }

    /// A token may be revoked by the client that it was issued to, or by a client in its audience.
    /// An agent has no client secret, so anyone who holds a token issued to an agent may revoke it.
    fn check_may_revoke(&self, client: Option<&Client>, token: &AccessToken) -> Result<(), Error> {
        let mut clients = self.callers.clients();
        match client {
            Some(client)
                if client.id == token.client_id || client.has_any_audience(&token.aud.0) =>
            {
                Ok(())
            }
            Some(_) => Err(Error::new(
                ErrorKind::Forbidden,
                "the token was neither issued to this client nor meant for one of its audiences",
            )),
            None if clients.any(|client| client.id == token.client_id) => Err(Error::new(
                ErrorKind::Unauthenticated,
                "the token was issued to a client with a secret; authenticate as that client",
            )),
            None => Ok(()),
        }
    }
}
