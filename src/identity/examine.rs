//! The checks on a token one by one, for a person who wants to know which of them it fails.

use std::sync::Arc;

use super::claims::{Claims, check_audience};
use super::tokens::signer;
use super::{IdentityError, VerifiedIdentity, Verifier, quoted, quoted_list};

pub struct Check {
    pub name: &'static str,
    /// What was found, or why that will not do.
    pub outcome: Result<String, String>,
}

impl Verifier {
    /// The identity comes from [`Self::verify`], so this can never accept more than that does.
    pub async fn examine(&self, token: &str) -> (Vec<Check>, Option<Arc<VerifiedIdentity>>) {
        let mut checks = Vec::new();
        let identity = self.run_checks(token.trim_ascii(), &mut checks).await;
        (checks, identity)
    }

    async fn run_checks(
        &self,
        token: &str,
        checks: &mut Vec<Check>,
    ) -> Option<Arc<VerifiedIdentity>> {
        let parsed = Claims::parse("the token", token);
        let (jws, claims) = note(checks, "Form", parsed, |(jws, _)| {
            format!("a JWT signed with {}", jws.algorithm.name())
        })?;
        let source = self.source_of(&jws, &claims);
        let source = note(checks, "Issuer and type", source, |source| {
            format!("a token of {}, which is trusted", source.keys.source())
        })?;
        // As in `verify`, claims are judged only after the signature.
        note(
            checks,
            "Signature",
            signer(source.keys, &jws).await,
            |_| match &jws.header.kid {
                Some(kid) => format!("made with the published key {}", quoted(kid)),
                None => "made with a published key".into(),
            },
        )?;

        let (now, audiences) = (self.clock.now(), claims.audiences());
        let lifetime = claims
            .lifetime()
            .and_then(|it| it.check(now, self.leeway_ms).map(|()| it));
        let alive = note(checks, "Lifetime", lifetime, |it| {
            format!("it holds until {}", it.expires_at)
        });
        let for_us = check_audience(&audiences, source.audiences, source.advice);
        let for_us = note(checks, "Audience", for_us, |()| {
            format!("it is meant for {}", quoted_list(&audiences))
        });
        let identity = match alive.and(for_us) {
            Some(()) => self.verify(token).await,
            None => (source.said)
                .and_then(|(it, not_an_agent)| not_an_agent.map_or(Ok(Arc::new(it)), Err)),
        };
        let identity = note(checks, "Claims", identity, |identity| describe(identity));
        alive.and(for_us).and(identity)
    }
}

fn note<T>(
    checks: &mut Vec<Check>,
    name: &'static str,
    result: Result<T, IdentityError>,
    passed: impl FnOnce(&T) -> String,
) -> Option<T> {
    let outcome = result.as_ref().map(passed).map_err(ToString::to_string);
    checks.push(Check { name, outcome });
    result.ok()
}

fn describe(identity: &VerifiedIdentity) -> String {
    let roles = match identity.roles.as_deref() {
        None => "no roles claim".into(),
        Some([]) => "no role".into(),
        Some(roles) => format!("the roles {}", quoted_list(roles)),
    };
    let bound = match identity.binding.is_empty() {
        true => "",
        false => "; it is bound to a key, which an exchange must prove",
    };
    format!(
        "the agent {}, with {roles}{bound}",
        quoted(&identity.agent_id)
    )
}
