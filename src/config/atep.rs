//! `[atep]` and `[gates.tiers]`: tiers, badges, and the platforms whose passports are trusted.

use std::collections::BTreeMap;
use std::path::Path;

use aws_lc_rs::hmac;
use serde::Deserialize;
use serde_json::Value;

use super::{
    InvalidSetting, MIN_SECRET_BYTES, SecretSetting, check_identifier, check_url, value_in_range,
};
use crate::atep::{
    AtepSettings, AwardCriteria, BadgeRule, PassportIssuer, TaskRequirement, Tier, TierDefinition,
    TierLadder, TrustedPlatform, check_event_type,
};
use crate::authority::sources::check_scopes;
use crate::crypto::{KeyType, PublicKey, pem};
use crate::gates::tiers::{REFERENCE_TABLE, TierGate};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct AtepTable {
    platform: Option<String>,
    signing_key: Option<String>,
    signing_key_file: Option<String>,
    signing_key_env: Option<String>,
    tier_sessions: Option<[u64; 3]>,
    escrow_percent: Option<[u8; 4]>,
    probation_sessions: Option<u64>,
    freshness_hours: Option<u32>,
    import_days: Option<u32>,
    specializations: BTreeMap<String, Vec<String>>,
    badges: Vec<BadgeTable>,
    tiers: Vec<TierTable>,
    platforms: Vec<PlatformTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
pub struct TierGateTable {
    reference: bool,
    actions: BTreeMap<String, String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BadgeTable {
    name: String,
    label: String,
    days: Option<u32>,
    requires: CriteriaTable,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TierTable {
    name: String,
    level: u8,
    requires: CriteriaTable,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct CriteriaTable {
    sessions: u64,
    success_percent: Option<u8>,
    domains: Option<usize>,
    domain_sessions: u64,
    event: Option<String>,
    event_sessions: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PlatformTable {
    name: String,
    url: String,
    public_key: Option<String>,
    public_key_file: Option<String>,
    public_key_env: Option<String>,
    secret: Option<String>,
    secret_file: Option<String>,
    secret_env: Option<String>,
    max_tier: Option<String>,
}

impl AtepTable {
    /// Returns the rules, and the passport signing key in PEM if one is configured.
    pub fn build(
        self,
        issuer: &str,
        directory: &Path,
    ) -> Result<(AtepSettings, Option<String>), InvalidSetting> {
        let url = issuer.trim_end_matches('/').to_owned();
        let host = || Some(url::Url::parse(issuer).ok()?.host_str()?.to_owned());
        let name = self.platform.or_else(host).unwrap_or_default();
        check_identifier("platform", &name)?;
        let mut rules = AtepSettings::new(PassportIssuer { name, url });

        if let Some(sessions) = self.tier_sessions {
            if !sessions.is_sorted() || sessions.contains(&0) {
                let problem = "must be above 0 and never fall, for BASIC, VERIFIED and TRUSTED";
                return Err(InvalidSetting::new("tier_sessions", problem));
            }
            rules.ladder = TierLadder::standard(sessions);
        }
        rules.escrow_percent = self.escrow_percent.unwrap_or(rules.escrow_percent);
        for percent in rules.escrow_percent {
            value_in_range("escrow_percent", None, percent, 0..=100)?;
        }
        rules.probation_sessions = self.probation_sessions.unwrap_or(rules.probation_sessions);
        let (hours, days) = (rules.freshness_hours, rules.import_days);
        rules.freshness_hours =
            value_in_range("freshness_hours", self.freshness_hours, hours, 1..=720)?;
        rules.import_days = value_in_range("import_days", self.import_days, days, 1..=3_650)?;
        for (name, events) in &self.specializations {
            let key = format!("specializations.{name}");
            check_identifier(&key, name)?;
            if events.is_empty() {
                return Err(InvalidSetting::new(
                    key,
                    "is empty; give the event types that show it",
                ));
            }
            let checked = events.iter().try_for_each(|it| check_event_type(it));
            checked.map_err(|problem| InvalidSetting::new(key, problem))?;
        }
        rules.specializations = self.specializations;

        for (n, table) in self.badges.into_iter().enumerate() {
            let added = table.add_to(&mut rules);
            added.map_err(|it| it.in_table(format!("badges[{n}]")))?;
        }
        for (n, table) in self.tiers.into_iter().enumerate() {
            let added = table.add_to(&mut rules);
            added.map_err(|it| it.in_table(format!("tiers[{n}]")))?;
        }
        for (n, table) in self.platforms.into_iter().enumerate() {
            let added = table.add_to(&mut rules, directory);
            added.map_err(|it| it.in_table(format!("platforms[{n}]")))?;
        }
        let key = SecretSetting {
            key: "signing_key",
            value: self.signing_key,
            file: self.signing_key_file,
            env: self.signing_key_env,
        };
        Ok((rules, key.optional(directory)?))
    }
}

impl TierGateTable {
    /// Even with an empty table, the gate holds an `autoApprove` action below TRUSTED for review,
    /// as the draft requires.
    pub fn build(self, ladder: &TierLadder) -> Result<TierGate, InvalidSetting> {
        let reference = REFERENCE_TABLE.into_iter().filter(|_| self.reference);
        let mut table: BTreeMap<_, _> = reference.map(|(it, tier)| (it.to_owned(), tier)).collect();
        for (action, name) in self.actions {
            let tier =
                check_scopes(std::slice::from_ref(&action)).and_then(|()| ladder.find(&name));
            let key = format!("gates.tiers.actions.{action}");
            table.insert(
                action,
                tier.map_err(|problem| InvalidSetting::new(key, problem))?,
            );
        }
        Ok(TierGate {
            table: table.into_iter().collect(),
            ladder: ladder.clone(),
        })
    }
}

impl BadgeTable {
    fn add_to(self, rules: &mut AtepSettings) -> Result<(), InvalidSetting> {
        check_custom_name(&self.name, rules)?;
        check_identifier("label", &self.label)?;
        value_in_range("days", self.days, 1, 1..=3_650)?;
        rules.badges.push(BadgeRule {
            badge_type: self.name,
            label: self.label,
            criteria: self.requires.build()?,
            days: self.days,
        });
        Ok(())
    }
}

impl TierTable {
    fn add_to(self, rules: &mut AtepSettings) -> Result<(), InvalidSetting> {
        check_custom_name(&self.name, rules)?;
        let tier = Tier(self.level);
        if rules.ladder.0.iter().any(|step| step.tier >= tier) {
            let problem = "must be above 3, which is TRUSTED, and above the tier before it";
            return Err(InvalidSetting::new("level", problem));
        }
        rules.ladder.0.push(TierDefinition {
            tier,
            name: self.name,
            criteria: self.requires.build()?,
        });
        Ok(())
    }
}

impl CriteriaTable {
    fn build(self) -> Result<AwardCriteria, InvalidSetting> {
        let task = match (self.event, self.event_sessions) {
            (None, None) => None,
            (None, Some(_)) => {
                return Err(InvalidSetting::new(
                    "requires.event_sessions",
                    "needs `event`",
                ));
            }
            (Some(event), sessions) => {
                check_event_type(&event).map_err(|it| InvalidSetting::new("requires.event", it))?;
                let sessions = sessions.unwrap_or(1).max(1);
                Some(TaskRequirement { event, sessions })
            }
        };
        let criteria = AwardCriteria {
            sessions: self.sessions,
            success_percent: value_in_range(
                "requires.success_percent",
                self.success_percent,
                0,
                0..=100,
            )?,
            domains: value_in_range("requires.domains", self.domains, 0, 0..=500)?,
            domain_sessions: self.domain_sessions,
            task,
            ..AwardCriteria::default()
        };
        if criteria.describe().is_empty() {
            return Err(InvalidSetting::new("requires", "demands nothing"));
        }
        Ok(criteria)
    }
}

impl PlatformTable {
    fn add_to(self, rules: &mut AtepSettings, directory: &Path) -> Result<(), InvalidSetting> {
        check_identifier("name", &self.name)?;
        check_url("url", &self.url)?;
        let url = self.url.trim_end_matches('/').to_owned();
        if url == rules.publisher.url || rules.platforms.iter().any(|it| it.has_url(&url)) {
            let problem = "is our own or another platform's, whose work would count twice";
            return Err(InvalidSetting::new("url", problem));
        }
        if rules.platforms.iter().any(|it| it.name == self.name) {
            return Err(InvalidSetting::new(
                "name",
                "another platform has this name",
            ));
        }
        let keys = SecretSetting {
            key: "public_key",
            value: self.public_key,
            file: self.public_key_file,
            env: self.public_key_env,
        };
        let keys = keys
            .optional(directory)?
            .map(|text| parse_ed25519_keys(&text));
        let secret = SecretSetting {
            key: "secret",
            value: self.secret,
            file: self.secret_file,
            env: self.secret_env,
        };
        let secret = secret.optional(directory)?;
        if keys.is_none() && secret.is_none() {
            return Err(InvalidSetting::new(
                "public_key",
                "is missing, and so is secret",
            ));
        }
        if (secret.as_ref()).is_some_and(|secret| secret.len() < MIN_SECRET_BYTES) {
            return Err(InvalidSetting::new(
                "secret",
                "must have at least 32 characters",
            ));
        }
        let max_tier = Tier::from_standard_name(self.max_tier.as_deref().unwrap_or("VERIFIED"));
        let not_standard = "must be UNVERIFIED, BASIC, VERIFIED or TRUSTED";
        rules.platforms.push(TrustedPlatform {
            name: self.name,
            url,
            keys: keys.transpose()?.unwrap_or_default(),
            secret: secret.map(|secret| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes())),
            max_tier: max_tier.ok_or_else(|| InvalidSetting::new("max_tier", not_standard))?,
        });
        Ok(())
    }
}

/// Parses the Ed25519 keys in a JWK Set, a single JWK or PEM blocks. Other keys are skipped.
fn parse_ed25519_keys(text: &str) -> Result<Vec<PublicKey>, InvalidSetting> {
    let keys: Vec<_> = match serde_json::from_str::<Value>(text) {
        Ok(json) => {
            let set = json.get("keys").and_then(Value::as_array);
            let jwks = set.map_or(std::slice::from_ref(&json), Vec::as_slice);
            jwks.iter().map(PublicKey::from_jwk).collect()
        }
        Err(_) => (pem::decode_all("PUBLIC KEY", text))
            .map(|der| PublicKey::from_der(&der))
            .collect(),
    };
    let usable = keys.into_iter().flatten();
    let usable: Vec<_> = (usable.filter(|key| key.key_type() == KeyType::Ed25519)).collect();
    if usable.is_empty() {
        let problem = "has no Ed25519 public key, as a key set, a JWK or PEM; an attp authority \
                       publishes its own at /.well-known/atep-keys.json";
        return Err(InvalidSetting::new("public_key", problem));
    }
    Ok(usable)
}

/// A custom badge or tier needs a namespace, because names without one are reserved for the
/// standard (ATEP sections 10.1 and 10.3).
fn check_custom_name(name: &str, rules: &AtepSettings) -> Result<(), InvalidSetting> {
    check_event_type(name).map_err(|problem| InvalidSetting::new("name", problem))?;
    let parts = name.split_once(':');
    if parts.is_none_or(|(namespace, rest)| namespace.is_empty() || rest.is_empty()) {
        return Err(InvalidSetting::new(
            "name",
            "needs a namespace, as in \"acme:gold\"",
        ));
    }
    if rules.ladder.find(name).is_ok() || rules.badges.iter().any(|it| it.badge_type == name) {
        return Err(InvalidSetting::new(
            "name",
            "another badge or tier has this name",
        ));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::super::{Config, ConfigDocument};

    #[test]
    fn a_wrong_setting_names_the_key_and_the_cause() {
        let badge = "[[atep.badges]]\nlabel = 'Gold'\n";
        let tier = "[[atep.tiers]]\nname = 'a:GOLD'\nrequires.sessions = 900\n";
        let platform = "[[atep.platforms]]\nname = 'there'\nurl = 'https://there.example'\n";
        let ourselves = "[[atep.platforms]]\nname = 'here'\n";
        #[rustfmt::skip]
        let cases = [
            ("[atep]\n", "tier_sessions = [10, 5, 200]", "`atep.tier_sessions`"),
            ("[atep]\n", "escrow_percent = [101, 100, 80, 50]", "from 0 to 100"),
            ("[atep]\n", "probation = 3", "nearest known key is `probation_sessions`"),
            (badge, "name = 'gold'\nrequires.sessions = 5", "needs a namespace"),
            (badge, "name = 'a:gold'\nrequires = {}", "demands nothing"),
            (badge, "name = 'a:gold'\nrequires.event_sessions = 5", "needs `event`"),
            (tier, "level = 3", "must be above 3"),
            (platform, "", "is missing, and so is secret"),
            (platform, "secret = 'short'", "at least 32"),
            (platform, "public_key = '{\"keys\": []}'", "has no Ed25519 public key"),
            (ourselves, "url = 'http://127.0.0.1:8470/'", "is our own"),
            ("[gates.tiers.actions]\n", "pay = 'GOLD'", "the tiers are UNVERIFIED, BASIC"),
        ];
        for (table, more, wanted) in cases {
            let document = ConfigDocument::new("attp.toml".as_ref(), &format!("{table}{more}"));
            let error = Config::from_document(&document, &|_| None).err().unwrap().0;
            assert!(error.contains(wanted), "{error}");
            assert!(error.contains(", line "), "{error}");
        }
    }
}
