//! Runs the checks on a token one by one and reports each, to show a person which one fails.

use std::sync::Arc;

use super::claims::{JwtClaims, check_audience};
use super::tokens::verify_signature;
use super::{IdentityError, IdentityVerifier, VerifiedIdentity, quoted, quoted_list};

/// The result of one step of verifying a token.
pub struct TokenCheck {
    pub name: &'static str,
    /// What was found, or why the check failed.
    pub outcome: Result<String, String>,
}

impl IdentityVerifier {
    /// Returns the result of each check, and the identity if all passed. The identity comes from
    /// [`Self::verify`], so this never accepts a token that `verify` refuses.
    pub async fn diagnose_token(
        &self,
        token: &str,
    ) -> (Vec<TokenCheck>, Option<Arc<VerifiedIdentity>>) {
        let mut checks = Vec::new();
        let identity = self.run_checks(token.trim_ascii(), &mut checks).await;
        (checks, identity)
    }

    async fn run_checks(
        &self,
        token: &str,
        checks: &mut Vec<TokenCheck>,
    ) -> Option<Arc<VerifiedIdentity>> {
        let parsed = JwtClaims::parse("the token", token);
        let (jws, claims) = record_check(checks, "Form", parsed, |(jws, _)| {
            format!("a JWT signed with {}", jws.algorithm.name())
        })?;
        let source = self.find_source(&jws, &claims);
        let source = record_check(checks, "Issuer and type", source, |source| {
            format!("a token of {}, which is trusted", source.keys.source_id())
        })?;
        // As in `verify`, claims are checked only after the signature.
        record_check(
            checks,
            "Signature",
            verify_signature(source.keys, &jws).await,
            |_| match &jws.header.kid {
                Some(kid) => format!("made with the published key {}", quoted(kid)),
                None => "made with a published key".into(),
            },
        )?;

        let (now, audiences) = (self.clock.now(), claims.audiences());
        let lifetime = claims
            .lifetime()
            .and_then(|it| it.check(now, self.leeway_ms).map(|()| it));
        let lifetime_ok = record_check(checks, "Lifetime", lifetime, |it| {
            format!("it holds until {}", it.expires_at)
        });
        let audience_ok = check_audience(&audiences, source.audiences, source.advice);
        let audience_ok = record_check(checks, "Audience", audience_ok, |()| {
            format!("it is meant for {}", quoted_list(&audiences))
        });
        let identity = match lifetime_ok.and(audience_ok) {
            Some(()) => self.verify(token).await,
            None => (source.claimed_identity)
                .and_then(|(it, not_an_agent)| not_an_agent.map_or(Ok(Arc::new(it)), Err)),
        };
        let identity = record_check(checks, "Claims", identity, |identity| {
            describe_identity(identity)
        });
        lifetime_ok.and(audience_ok).and(identity)
    }
}

/// Appends `result` to `checks`. `describe_success` gives the text for a check that passed.
fn record_check<T>(
    checks: &mut Vec<TokenCheck>,
    name: &'static str,
    result: Result<T, IdentityError>,
    describe_success: impl FnOnce(&T) -> String,
) -> Option<T> {
    let outcome = result
        .as_ref()
        .map(describe_success)
        .map_err(ToString::to_string);
    checks.push(TokenCheck { name, outcome });
    result.ok()
}

fn describe_identity(identity: &VerifiedIdentity) -> String {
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
