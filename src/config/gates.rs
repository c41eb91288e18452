//! `[gates.*]`: the compliance gates.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;

use super::atep::TierGateTable;
use super::{InvalidSetting, SecretSetting, check_identifier, check_url, value_in_range};
use crate::atep::TierLadder;
use crate::clock::SECOND_MS;
use crate::gates::external_pdp::{self, ExternalPdpGate, PdpProtocol};
use crate::gates::jurisdiction::JurisdictionGate;
use crate::gates::messages::{
    ANY_ROLE, ContentPattern, ContentPatternSet, DEFAULT_PHRASES, MessageGate, MessageRoute,
};
use crate::gates::sanctions::{self, DEFAULT_THRESHOLD, ListSource, THRESHOLD_RANGE};
use crate::gates::{ComplianceGate, GateChain};

const HOUR_SECONDS: u32 = 3_600;
const DAY_SECONDS: u32 = 24 * HOUR_SECONDS;

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GatesTable {
    sanctions: Option<SanctionsTable>,
    jurisdiction: Option<JurisdictionGate>,
    messages: Option<MessagesTable>,
    #[serde(default)]
    tiers: TierGateTable,
    #[serde(default)]
    outside: Vec<OutsideTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SanctionsTable {
    lists: Vec<String>,
    threshold: Option<u8>,
    refresh_seconds: Option<u32>,
    max_age_seconds: Option<u32>,
    max_file_age_seconds: Option<u32>,
    max_shrink_percent: Option<u8>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct MessagesTable {
    default_patterns: Option<bool>,
    #[serde(default)]
    patterns: Vec<String>,
    #[serde(default)]
    regexes: Vec<String>,
    #[serde(default)]
    roles: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    routes: Vec<MessageRoute>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct OutsideTable {
    name: String,
    protocol: PdpProtocol,
    url: String,
    token: Option<String>,
    token_file: Option<String>,
    token_env: Option<String>,
    timeout_ms: Option<u32>,
    actions: Option<Vec<String>>,
    #[serde(default)]
    send_content: bool,
}

impl GatesTable {
    /// Returns the gate chain and the sanctions settings. The sanctions gate is added to the chain
    /// later, once its lists are loaded.
    pub fn build(
        self,
        ladder: &TierLadder,
        directory: &Path,
    ) -> Result<(GateChain, Option<sanctions::SanctionsSettings>), InvalidSetting> {
        let mut chain = GateChain::default();
        if let Some(jurisdiction) = self.jurisdiction {
            if jurisdiction.rules.is_empty() {
                return Err(InvalidSetting::new("gates.jurisdiction.rules", "is empty"));
            }
            chain.push(Arc::new(jurisdiction));
        }
        if let Some(table) = self.messages {
            let gate = table.build().map_err(|it| it.in_table("gates.messages"))?;
            chain.push(Arc::new(gate));
        }
        chain.push(Arc::new(self.tiers.build(ladder)?));
        let mut names =
            Vec::from(["sanctions", "jurisdiction", "messages", "tiers"].map(String::from));
        for (index, table) in self.outside.into_iter().enumerate() {
            let in_entry =
                |invalid: InvalidSetting| invalid.in_table(format!("gates.outside[{index}]"));
            let gate = table.build(directory).map_err(in_entry)?;
            if names.iter().any(|name| name == gate.name()) {
                return Err(in_entry(InvalidSetting::new(
                    "name",
                    "is another gate's name",
                )));
            }
            names.push(gate.name().to_owned());
            chain.push(Arc::new(gate));
        }
        let sanctions = self
            .sanctions
            .map(|table| table.build(directory))
            .transpose();
        Ok((
            chain,
            sanctions.map_err(|it| it.in_table("gates.sanctions"))?,
        ))
    }
}

impl SanctionsTable {
    fn build(self, directory: &Path) -> Result<sanctions::SanctionsSettings, InvalidSetting> {
        if self.lists.is_empty() {
            let advice = "is empty; give files, URLs, or \"ofac\", \"eu\", \"uk\" and \"un\"";
            return Err(InvalidSetting::new("lists", advice));
        }
        let max_age = self.max_age_seconds.unwrap_or(3 * DAY_SECONDS);
        let default_refresh = (max_age / 2).clamp(1, 6 * HOUR_SECONDS);
        let refresh = value_in_range(
            "refresh_seconds",
            self.refresh_seconds,
            default_refresh,
            1..=DAY_SECONDS,
        )?;
        if max_age <= refresh {
            let problem = "must be more than refresh_seconds, or lists expire between refreshes";
            return Err(InvalidSetting::new("max_age_seconds", problem));
        }
        let ms = |seconds| i64::from(seconds) * SECOND_MS;
        Ok(sanctions::SanctionsSettings {
            sources: ListSource::parse_all(&self.lists, directory)
                .map_err(|problem| InvalidSetting::new("lists", problem))?,
            threshold: value_in_range(
                "threshold",
                self.threshold,
                DEFAULT_THRESHOLD,
                THRESHOLD_RANGE,
            )?,
            refresh_ms: ms(refresh),
            max_age_ms: ms(max_age),
            max_file_age_ms: self.max_file_age_seconds.map(ms),
            max_shrink_percent: value_in_range(
                "max_shrink_percent",
                self.max_shrink_percent,
                25,
                0..=100,
            )?,
        })
    }
}

impl MessagesTable {
    fn build(self) -> Result<MessageGate, InvalidSetting> {
        let defaults = DEFAULT_PHRASES
            .iter()
            .filter(|_| self.default_patterns != Some(false));
        let phrases = self
            .patterns
            .iter()
            .map(String::as_str)
            .chain(defaults.copied());
        let phrases = (phrases.map(ContentPattern::phrase).enumerate()).map(|it| ("patterns", it));
        let regexes = self.regexes.iter().map(|it| ContentPattern::regex(it));
        let patterns = phrases
            .chain(regexes.enumerate().map(|it| ("regexes", it)))
            .map(|(key, (index, built))| {
                built.map_err(|it| InvalidSetting::new(format!("{key}[{index}]"), it))
            })
            .collect::<Result<_, _>>()?;
        for (index, route) in self.routes.iter().enumerate() {
            for (key, role) in [("from", &route.from), ("to", &route.to)] {
                if role != ANY_ROLE && !self.roles.contains_key(role) {
                    let problem = format!("{role:?} is not in [gates.messages.roles]");
                    return Err(InvalidSetting::new(
                        format!("routes[{index}].{key}"),
                        problem,
                    ));
                }
            }
        }
        Ok(MessageGate {
            patterns: ContentPatternSet::new(patterns)
                .map_err(|it| InvalidSetting::new("patterns", it))?,
            roles: self.roles,
            routes: self.routes,
        })
    }
}

impl OutsideTable {
    fn build(self, directory: &Path) -> Result<ExternalPdpGate, InvalidSetting> {
        check_identifier("name", &self.name)?;
        check_url("url", &self.url)?;
        let token = SecretSetting {
            key: "token",
            value: self.token,
            file: self.token_file,
            env: self.token_env,
        };
        let timeout_ms = value_in_range("timeout_ms", self.timeout_ms, 1_000, 1..=10_000)?;
        ExternalPdpGate::new(external_pdp::PdpSettings {
            name: self.name,
            protocol: self.protocol,
            url: self
                .url
                .parse()
                .map_err(|it| InvalidSetting::new("url", it))?,
            token: token.optional(directory)?,
            timeout: Duration::from_millis(timeout_ms.into()),
            actions: self.actions.unwrap_or_else(|| vec!["*".into()]),
            send_content: self.send_content,
        })
        .map_err(|problem| InvalidSetting::new("url", problem))
    }
}

#[cfg(test)]
mod tests {
    use super::super::{Config, ConfigDocument};

    #[test]
    fn a_wrong_gate_names_the_key_and_the_cause() {
        let sanctions = "[gates.sanctions]\nlists = ['own.csv']\n";
        let rule = "[[gates.jurisdiction.rules]]\nparty = 'agent'\n";
        let outside = "[[gates.outside]]\nprotocol = 'opa'\nurl = 'http://127.0.0.1:1'\n";
        for (table, more, wanted) in [
            (
                "[gates.sanctions]\n",
                "lists = []",
                "`gates.sanctions.lists`: is empty",
            ),
            (
                "[gates.sanctions]\n",
                "lists = ['ftp://x/y']",
                "not an http://",
            ),
            (
                sanctions,
                "treshold = 80",
                "nearest known key is `threshold`",
            ),
            (sanctions, "threshold = 101", "must be from 1 to 100"),
            (
                sanctions,
                "refresh_seconds = 90000",
                "must be from 1 to 86400",
            ),
            (
                sanctions,
                "refresh_seconds = 9\nmax_age_seconds = 9",
                "more than refresh_seconds",
            ),
            (rule, "deny = ['KP']", "missing field `unknown`"),
            (
                rule,
                "unknown = 'deny'\ndeny = ['Iran']",
                "\"Iran\" is not a two-letter",
            ),
            (
                "[gates.messages]\n",
                "regexes = ['a', '(']",
                "`gates.messages.regexes[1]`",
            ),
            (
                "[[gates.messages.routes]]\n",
                "from = '*'\nto = 'wroker'",
                "\"wroker\" is not in",
            ),
            (outside, "name = 'sanctions'", "another gate's name"),
        ] {
            let document = ConfigDocument::new("attp.toml".as_ref(), &format!("{table}{more}"));
            let error = Config::from_document(&document, &|_| None).err().unwrap().0;
            assert!(
                error.contains(wanted) && error.contains(", line "),
                "{error}"
            );
        }
    }
}
