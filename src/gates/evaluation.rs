//! The combined result of all gates for one action.

use serde::Serialize;

use super::sanctions::ScreeningHit;
use super::{Country, GateAnswer, GateFinding, GateInput};
use crate::trust::{self, Policy, RefusalCode};

/// The findings of all gates. Serialises as the compliance record of attp-01 section 8.4.
#[derive(Clone, Debug, Default, Serialize)]
pub struct GateEvaluation {
    query: RecordedInput,
    gates: Vec<GateRecord>,
    /// The most severe answer, or `None` if no gate applied.
    result: Option<GateAnswer>,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct RecordedInput {
    #[serde(skip_serializing_if = "Option::is_none")]
    counterparty: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    counterparty_country: Option<Country>,
    #[serde(skip_serializing_if = "Option::is_none")]
    receiver: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    intent: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_hash: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
struct GateRecord {
    gate: String,
    /// `finding.answer` is `Deny` while the finding has uncleared matches.
    #[serde(flatten)]
    finding: GateFinding,
    #[serde(skip)]
    answer_without_matches: GateAnswer,
}

impl GateEvaluation {
    pub(super) fn new(
        query: &GateInput,
        findings: impl Iterator<Item = (String, GateFinding)>,
    ) -> Self {
        let gates = findings.map(|(gate, finding)| GateRecord {
            gate,
            answer_without_matches: finding.answer,
            finding,
        });
        let mut evaluation = Self {
            query: RecordedInput {
                counterparty: query.counterparty.map(str::to_owned),
                counterparty_country: query.counterparty_country,
                receiver: query.receiver.map(str::to_owned),
                intent: query.intent.map(str::to_owned),
                content_hash: query.content_hash(),
            },
            gates: gates.collect(),
            result: None,
        };
        evaluation.update_answers();
        evaluation
    }

    /// The uncleared sanctions matches, best first.
    pub fn matches(&self) -> impl Iterator<Item = &ScreeningHit> {
        self.gates.iter().flat_map(GateRecord::matches)
    }

    /// Clears the matches that a reviewer has marked as false positives. The record lists them
    /// under `cleared`.
    pub fn clear_matches(&mut self, is_cleared: impl Fn(&ScreeningHit) -> bool) {
        let findings = self.gates.iter_mut().map(|gate| &mut gate.finding);
        for screening in findings.filter_map(|finding| finding.screening.as_mut()) {
            let cleared = screening.matches.extract_if(.., |hit| is_cleared(hit));
            screening.cleared.extend(cleared);
        }
        self.update_answers();
    }

    pub fn result(&self) -> Option<GateAnswer> {
        self.result
    }

    /// One string for each gate that requires a review, holding everything that the reviewer is
    /// shown: the gate's name, the reason and the detail.
    pub fn review_reasons(&self) -> impl Iterator<Item = String> {
        let reviews = self.gates.iter();
        let reviews = reviews.filter(|gate| gate.finding.answer == GateAnswer::Review);
        reviews.map(|GateRecord { gate, finding, .. }| {
            let detail = finding.detail.as_deref().unwrap_or_default();
            format!("{gate}\n{}\n{detail}", finding.reason)
        })
    }

    pub fn verdict(&self, policy: &Policy) -> trust::GateVerdict {
        let findings = || self.gates.iter().map(|gate| &gate.finding);
        let first = |answer| findings().find(|it| it.answer == answer);
        let penalty = match findings().any(|finding| finding.penalised) {
            true => policy.blocked_message_cost,
            false => 0.0,
        };
        let deny = |code, reason: &str| trust::GateVerdict::Deny {
            code,
            reason: reason.to_owned(),
            penalty,
        };
        if self.matches().next().is_some() {
            deny(
                RefusalCode::SanctionsMatch,
                "the counterparty matches a sanctions list",
            )
        } else if let Some(finding) = first(GateAnswer::Deny) {
            deny(RefusalCode::GateDeny, &finding.reason)
        } else if let Some(finding) = first(GateAnswer::Review) {
            let reason = finding.reason.clone();
            trust::GateVerdict::Review { reason }
        } else {
            trust::GateVerdict::Allow
        }
    }

    fn update_answers(&mut self) {
        for gate in &mut self.gates {
            gate.finding.answer = match gate.matches() {
                [] => gate.answer_without_matches,
                _ => GateAnswer::Deny,
            };
        }
        self.result = self.gates.iter().map(|gate| gate.finding.answer).max();
    }
}

impl GateRecord {
    fn matches(&self) -> &[ScreeningHit] {
        (self.finding.screening.as_ref()).map_or(&[], |screening| &screening.matches)
    }
}
