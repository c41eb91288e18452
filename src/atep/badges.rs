//! Badges, their expiry and their history (section 4).

use serde::{Deserialize, Serialize};

use super::criteria::REVIEW_DAYS;
use super::{AwardCriteria, TaskRequirement, TrackRecord};
use crate::clock::{DAY_MS, Time};

/// The event by which a client reports a Conduit browser verification.
pub const CONDUIT_EVENT: &str = "CONDUIT_VERIFICATION";
pub const MILESTONE_PREFIX: &str = "session_milestone_";
const REVIEW_BADGE: &str = "trusted_review";
const ROLLING_DAYS: u32 = 90;
const MAX_HISTORY: usize = 50;

#[derive(Clone, Debug)]
pub struct BadgeRule {
    pub badge_type: String,
    pub label: String,
    pub criteria: AwardCriteria,
    /// How long the badge is valid. `None` for a permanent badge.
    pub days: Option<u32>,
}

/// An earned badge. It includes its label and criteria, so it stays readable if its rule is
/// removed.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Badge {
    pub badge_type: String,
    pub label: String,
    pub criteria: String,
    #[schema(value_type = String, format = DateTime)]
    pub earned_at: Time,
    #[schema(value_type = Option<String>, format = DateTime)]
    pub expires_at: Option<Time>,
    pub evidence: BadgeEvidence,
}

/// The agent's statistics when the badge was earned.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[schema(as = Evidence)]
pub struct BadgeEvidence {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub session_count: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<f64>)]
    pub success_rate: Option<super::passport::SuccessRate>,
}

impl BadgeRule {
    /// The table of section 4.2.
    pub fn standard() -> Vec<Self> {
        let rule = |badge_type: &str, label: &str, days, configure: &dyn Fn(&mut AwardCriteria)| {
            let mut criteria = AwardCriteria::default();
            configure(&mut criteria);
            Self {
                badge_type: badge_type.to_owned(),
                label: label.to_owned(),
                criteria,
                days,
            }
        };
        let rolling = Some(ROLLING_DAYS);
        let milestone = |n, label| {
            let badge_type = format!("{MILESTONE_PREFIX}{n}");
            rule(&badge_type, label, None, &|it| it.sessions = n)
        };
        let success = |percent, n, label| {
            rule(&format!("high_success_{percent}"), label, rolling, &|it| {
                (it.success_percent, it.sessions) = (percent, n);
            })
        };
        let conduit = |it: &mut AwardCriteria| {
            let event = CONDUIT_EVENT.to_owned();
            it.task = Some(TaskRequirement { event, sessions: 1 });
        };
        #[rustfmt::skip]
        let rules = vec![
            milestone(10, "First 10 Sessions"),
            milestone(50, "50 Sessions"),
            milestone(100, "Century Club"),
            milestone(500, "500 Sessions"),
            success(90, 20, "90% Success Rate"),
            success(95, 50, "95% Success Rate"),
            success(99, 100, "Near-Perfect"),
            rule("domain_specialist", "Domain Specialist", rolling, &|it| it.domain_sessions = 50),
            rule("multi_domain", "Multi-Domain", None, &|it| it.domains = 10),
            rule("crypto_identity", "Cryptographic Identity", None, &|it| it.key = true),
            rule("conduit_verified", "Conduit Verified", rolling, &conduit),
            rule(REVIEW_BADGE, "Platform Trusted", Some(REVIEW_DAYS), &|it| it.review = true),
        ];
        rules
    }

    /// The badge's `expires_at` if it were awarded at `at`, or `None` if the record does not
    /// qualify then.
    fn expiry_if_earned(&self, record: &TrackRecord, at: Time) -> Option<Option<Time>> {
        let from = self.criteria.last_performed_at(record).unwrap_or(at);
        let end = (self.days).map(|days| from.plus_ms(i64::from(days) * DAY_MS));
        (self.criteria.are_met(record, at) && end.is_none_or(|end| at < end)).then_some(end)
    }
}

impl TrackRecord {
    /// Renews or archives each badge that has expired by `now` (section 4.4). A badge's inputs
    /// change only with a log event, so running this lazily gives the same result.
    pub fn expire_badges(&mut self, now: Time, rules: &[BadgeRule]) {
        let mut expired = Vec::new();
        'badges: for mut badge in std::mem::take(&mut self.badges) {
            while let Some(end) = badge.expires_at.filter(|end| *end <= now) {
                let rule = rules.iter().find(|it| it.badge_type == badge.badge_type);
                match rule.and_then(|rule| rule.expiry_if_earned(self, end)) {
                    Some(renewed) => badge.expires_at = renewed,
                    None => {
                        expired.push(badge);
                        continue 'badges;
                    }
                }
            }
            self.badges.push(badge);
        }
        expired.sort_by_key(|badge| badge.expires_at);
        self.archive_badges(expired);
    }

    /// Awards each badge whose criteria are met, or updates its expiry if it is already held.
    pub(super) fn award_badges(&mut self, now: Time, rules: &[BadgeRule]) {
        for rule in rules {
            let Some(expires_at) = rule.expiry_if_earned(self, now) else {
                continue;
            };
            let mut held = self.badges.iter_mut();
            match held.find(|badge| badge.badge_type == rule.badge_type) {
                Some(badge) => badge.expires_at = expires_at,
                None => self.badges.push(Badge {
                    badge_type: rule.badge_type.clone(),
                    label: rule.label.clone(),
                    criteria: rule.criteria.describe(),
                    earned_at: now,
                    expires_at,
                    evidence: BadgeEvidence {
                        session_count: Some(self.total),
                        success_rate: Some(self.statistics().success_rate),
                    },
                }),
            }
        }
    }

    pub(super) fn revoke_review(&mut self, now: Time) {
        self.reviewed_at = None;
        let ended = (self.badges).extract_if(.., |badge| badge.badge_type == REVIEW_BADGE);
        let expires_at = Some(now);
        let ended = ended.map(|badge| Badge {
            expires_at,
            ..badge
        });
        let ended = ended.collect();
        self.archive_badges(ended);
    }

    fn archive_badges(&mut self, expired: Vec<Badge>) {
        self.past_badges.extend(expired);
        let excess = self.past_badges.len().saturating_sub(MAX_HISTORY);
        self.past_badges.drain(..excess);
    }
}
