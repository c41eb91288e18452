//! Who is acting. What needs no state is checked before the queue, and the rest in the commit.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Credential, DecisionId, Possession, SignedRequest};
use crate::authority::agent_keys::{AgentKeys, key_hash, no_key};
use crate::authority::introspect::check_audience;
use crate::authority::ledger::{Key, Txn};
use crate::authority::live::Live;
use crate::authority::possession::MARGIN_MS;
use crate::authority::token::AccessToken;
use crate::authority::worth::not_enrolled;
use crate::authority::{Authority, Client, Error};
use crate::clock::{SECOND_MS, Time};
use crate::crypto::base64url;
use crate::identity::{Binding, DpopProof, DpopTarget};
use crate::scope;
use crate::text::printable;
use crate::trust::{Code, Level, Refusal};

/// An agent whose credential is genuine.
pub struct Claimant {
    pub principal: String,
    pub agent_id: String,
    /// The other agents of a delegation chain.
    pub delegators: Vec<String>,
    /// The most that the credential stands for.
    pub cap: Level,
    /// Nothing that is decided for it is kept.
    pub supposed: bool,
    proof: Proof,
    nonce: Option<Nonce>,
}

enum Proof {
    Own(Arc<AccessToken>),
    Foreign {
        issued_at: Time,
        scopes: Option<Vec<String>>,
    },
    Signed {
        key_hash: String,
        issued_at: Time,
    },
    Certified {
        issued_at: Time,
    },
    Named,
}

/// What makes a signed request or a DPoP proof good only once, and only for a while.
struct Nonce {
    text: String,
    from: Time,
    until: Time,
    /// The client that says it has had the signature verified, and may still ask for one action.
    verified_by: Option<String>,
}

/// A nonce that has been used, and the decision that it led to.
#[derive(Serialize, Deserialize)]
pub struct UsedNonce {
    pub client: String,
    /// `None` if its credential was only verified.
    pub decision: Option<DecisionId>,
}

/// Why a nonce counts for nothing now.
pub struct Stale {
    pub refusal: Refusal,
    pub first_use: Option<Arc<UsedNonce>>,
}

impl Authority {
    pub(in crate::authority) async fn identify(
        self: &Arc<Self>,
        client: &Client,
        credential: Credential,
    ) -> Result<Claimant, Error> {
        match credential {
            Credential::Signed(request) => self.identify_signer(client, request).await,
            Credential::Token(text, shown) => {
                let (claimant, bound) = self
                    .bearer_of(client, &text, shown.audience.as_ref())
                    .await?;
                Ok(Claimant {
                    nonce: self.check_possession(&text, &bound, shown)?,
                    ..claimant
                })
            }
            Credential::Supposed { agent_id, token } => {
                let claimant = match token {
                    Some(text) => {
                        let (claimant, _) = self.bearer_of(client, &text, None).await?;
                        self.check_is_named(client, claimant, &agent_id)?
                    }
                    None => self.named(client, &agent_id).await?,
                };
                Ok(Claimant {
                    supposed: true,
                    ..claimant
                })
            }
        }
    }

    /// The agent of a token of any issuer, and the keys that it has yet to prove.
    pub(super) async fn bearer_of(
        &self,
        client: &Client,
        text: &str,
        audience: Option<&String>,
    ) -> Result<(Claimant, Binding), Error> {
        let check_named = |named: &[String]| match audience.filter(|wanted| !named.contains(wanted))
        {
            Some(wanted) => Err(Error::identity(format!(
                "the token is not for the audience {}",
                printable(wanted, 200)
            ))),
            None => Ok(()),
        };
        if let Some(token) = self.own_token(text).transpose()? {
            check_named(&token.aud.0)?;
            return self.holder_of(client, token).await;
        }
        let identity = self.verifier.verify_for_any_audience(text).await?;
        check_named(&identity.audiences)?;
        check_audience(client, &identity.audiences)?;
        let home = self.enrolled_home_of(&identity).await?;
        // With no `iat`, a token cannot show that it came after a stop.
        let proof = Proof::Foreign {
            issued_at: identity.issued_at.unwrap_or_default(),
            scopes: identity.stated_scopes.clone(),
        };
        let claimant = Claimant {
            cap: self.level_in(&identity)?,
            ..Claimant::new(&home.principal, identity.agent_id.clone(), proof)
        };
        Ok((claimant, identity.binding.clone()))
    }

    pub(super) async fn holder_of(
        &self,
        client: &Client,
        token: Arc<AccessToken>,
    ) -> Result<(Claimant, Binding), Error> {
        check_audience(client, &token.aud.0)?;
        let home = self.home_of_token(&token).await?;
        let claimant = Claimant {
            delegators: token
                .agents()
                .skip(1)
                .map(|(id, _)| id.to_owned())
                .collect(),
            cap: token.attp.trust_level,
            ..Claimant::new(
                &home.principal,
                token.agent_id().to_owned(),
                Proof::Own(token.clone()),
            )
        };
        Ok((claimant, token.cnf.clone()))
    }

    /// An agent by its id alone, for questions that allow nothing.
    pub(super) async fn named(&self, client: &Client, id: &str) -> Result<Claimant, Error> {
        let agent_id = self.real_id_for(client, id);
        let home = self
            .directory
            .find(&agent_id)
            .await?
            .ok_or_else(not_enrolled)?;
        Ok(Claimant::new(&home.principal, agent_id, Proof::Named))
    }

    /// Passes on the holder of a token, if it is the agent that `client` calls `id`.
    pub(super) fn check_is_named(
        &self,
        client: &Client,
        holder: Claimant,
        id: &str,
    ) -> Result<Claimant, Error> {
        // Our token hides the real id from a pseudonymous client, which must not find it by guessing.
        let is_named = match holder.proof {
            Proof::Own(_) if client.pseudonymous => self.id_for(client, &holder.agent_id)? == id,
            _ => self.real_id_for(client, id) == holder.agent_id,
        };
        if is_named {
            Ok(holder)
        } else {
            Err(Error::identity("the token is another agent's"))
        }
    }

    /// A DPoP proof names its token, and so its principal, in whose commit it is used up.
    fn check_possession(
        &self,
        token: &str,
        bound: &Binding,
        shown: Possession,
    ) -> Result<Option<Nonce>, Error> {
        let proof = shown.dpop.filter(|_| bound.dpop_key.is_some()).map(|dpop| {
            let target = DpopTarget {
                method: &dpop.method,
                url: &dpop.url,
                access_token: Some(token),
            };
            DpopProof::verify(&dpop.proof, &target, self.clock.now())
        });
        let proof = proof.transpose()?;
        bound.check(&Binding {
            certificate: shown.certificate_thumbprint,
            dpop_key: proof
                .as_ref()
                .map(|proof| proof.key_thumbprint.clone())
                .or(shown.dpop_thumbprint),
        })?;
        Ok(proof.map(|proof| Nonce {
            text: format!("dpop\n{}", base64url(proof.id)),
            from: Time::default(),
            until: proof.usable_until,
            verified_by: None,
        }))
    }

    async fn identify_signer(
        self: &Arc<Self>,
        client: &Client,
        mut request: SignedRequest,
    ) -> Result<Claimant, Error> {
        request.check()?;
        request.agent_id = self.real_id_for(client, &request.agent_id);
        let (principal, proof) = if request.certificates.is_empty() {
            let home = self
                .directory
                .find(&request.agent_id)
                .await?
                .ok_or_else(not_enrolled)?;
            let keys = self
                .ledger
                .get(&home.principal, &AgentKeys::key(&request.agent_id))
                .await?;
            let usable = keys.ok_or_else(no_key)?.usable(self.clock.now())?;
            let key = usable.into_iter().find(|key| request.is_signed_by(key));
            let key = key.ok_or_else(|| request.wrong_signature("the agent's registered key"))?;
            (
                home.principal.clone(),
                Proof::Signed {
                    key_hash: key_hash(key.spki()),
                    issued_at: request.timestamp,
                },
            )
        } else {
            (
                Box::pin(self.certified_signer(&request)).await?,
                Proof::Certified {
                    issued_at: request.timestamp,
                },
            )
        };
        let window_ms = i64::from(self.settings.policy.signature_window_seconds) * SECOND_MS;
        let latest = request.timestamp.plus_ms(window_ms);
        let nonce = Nonce {
            text: request.nonce,
            from: request.timestamp.plus_ms(-window_ms),
            until: request
                .expires
                .map_or(latest, |expires| expires.min(latest)),
            verified_by: request.verified.then(|| client.id.clone()),
        };
        Ok(Claimant {
            nonce: Some(nonce),
            ..Claimant::new(&principal, request.agent_id, proof)
        })
    }
}

impl Claimant {
    fn new(principal: &str, agent_id: String, proof: Proof) -> Self {
        Self {
            principal: principal.to_owned(),
            agent_id,
            delegators: Vec::new(),
            cap: Level::L4,
            supposed: false,
            proof,
            nonce: None,
        }
    }

    pub fn keys(&self) -> Vec<String> {
        let mut keys = match &self.proof {
            Proof::Own(token) => token.keys(&self.principal),
            _ => Live::keys(&self.principal, &self.agent_id),
        };
        if let Proof::Signed { .. } = self.proof {
            keys.push(AgentKeys::key(&self.agent_id).into_name());
        }
        keys.extend(
            self.nonce
                .iter()
                .map(|nonce| self.key_of(nonce).into_name()),
        );
        keys
    }

    /// The acting agent and then its delegators. It is an error if the credential has been
    /// revoked, or if any of them is stopped or has been since the credential was made, or is
    /// suspended at this client.
    pub fn load_agents(&self, txn: &mut Txn<'_>, client: &Client) -> Result<Vec<Live>, Error> {
        let agents = self.running_agents(txn)?;
        agents
            .iter()
            .try_for_each(|live| live.check_welcome_at(&client.id))?;
        Ok(agents)
    }

    fn running_agents(&self, txn: &mut Txn<'_>) -> Result<Vec<Live>, Error> {
        if let Proof::Own(token) = &self.proof {
            return token.load_agents(txn);
        }
        if let Proof::Signed { key_hash, .. } = &self.proof {
            let keys = txn
                .get(&AgentKeys::key(&self.agent_id))?
                .ok_or_else(no_key)?;
            keys.passport_ends(txn.now())?;
            if keys.held(txn.now()).all(|key| key.hash() != *key_hash) {
                return Err(Error::identity("the key has just been replaced"));
            }
        }
        let live = Live::load(txn, &self.agent_id)?.ok_or_else(not_enrolled)?;
        match self.proof {
            Proof::Foreign { issued_at, .. }
            | Proof::Signed { issued_at, .. }
            | Proof::Certified { issued_at } => live.check_issued_at(issued_at)?,
            _ => live.check_running()?,
        }
        Ok(vec![live])
    }

    pub fn stale(&self, txn: &mut Txn<'_>) -> Result<Option<Stale>, Error> {
        let (Some(nonce), now) = (&self.nonce, txn.now()) else {
            return Ok(None);
        };
        if !(nonce.from..=nonce.until).contains(&now) {
            let reason = format!(
                "the request is good from {} to {}, and it is now {now}",
                nonce.from, nonce.until
            );
            return Ok(Some(Stale {
                refusal: Refusal::new(Code::TimestampExpired, reason),
                first_use: None,
            }));
        }
        let reason = "the nonce or DPoP proof has been used; each request needs a new one";
        let used = txn.get(&self.key_of(nonce))?;
        let follows = |used: &UsedNonce| {
            used.decision.is_none() && nonce.verified_by.as_ref() == Some(&used.client)
        };
        Ok(used.filter(|used| !follows(used)).map(|used| Stale {
            refusal: Refusal::new(Code::NonceReplay, reason),
            first_use: Some(used),
        }))
    }

    /// Uses up the nonce, if the credential has one.
    pub fn use_up(&self, txn: &mut Txn<'_>, client: &Client, decision: Option<&DecisionId>) {
        if let Some(nonce) = &self.nonce {
            let used = UsedNonce {
                client: client.id.clone(),
                decision: decision.cloned(),
            };
            txn.put_until(self.key_of(nonce), used, nonce.until.plus_ms(MARGIN_MS));
        }
    }

    pub fn allows(&self, action: &str) -> bool {
        match &self.proof {
            Proof::Own(token) => scope::covers(&token.scopes(), action),
            Proof::Foreign {
                scopes: Some(stated),
                ..
            } => scope::covers(stated, action),
            _ => true,
        }
    }

    /// The most that the credential shows. An id alone shows nothing.
    pub fn scopes(&self) -> Vec<String> {
        match &self.proof {
            Proof::Own(token) => token.scopes(),
            Proof::Foreign {
                scopes: Some(stated),
                ..
            } => stated.clone(),
            Proof::Named => Vec::new(),
            _ => vec!["*".into()],
        }
    }

    fn key_of(&self, nonce: &Nonce) -> Key<UsedNonce> {
        Key::new("nonce", &[&self.agent_id, "\n", &nonce.text].concat())
    }
}
