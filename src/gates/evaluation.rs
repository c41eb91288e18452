//! What the gates together say about one action.

use serde::Serialize;

use super::sanctions::Hit;
use super::{Answer, Country, Finding, Query};
use crate::trust::{self, Code, Policy};

/// It serialises as the compliance record of attp-01 section 8.4.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Evaluation {
    query: Asked,
    gates: Vec<Answered>,
    /// `None` if no gate had anything to say.
    result: Option<Answer>,
}

#[derive(Clone, Debug, Default, Serialize)]
#[serde(rename_all = "camelCase")]
struct Asked {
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
struct Answered {
    gate: String,
    /// Its `answer` takes its matches into account.
    #[serde(flatten)]
    finding: Finding,
    #[serde(skip)]
    answer_without_matches: Answer,
}

impl Evaluation {
    pub(super) fn new(query: &Query, findings: impl Iterator<Item = (String, Finding)>) -> Self {
        let gates = findings.map(|(gate, finding)| Answered {
            gate,
            answer_without_matches: finding.answer,
            finding,
        });
        let mut evaluation = Self {
            query: Asked {
                counterparty: query.counterparty.map(str::to_owned),
                counterparty_country: query.counterparty_country,
                receiver: query.receiver.map(str::to_owned),
                intent: query.intent.map(str::to_owned),
                content_hash: query.content_hash(),
            },
            gates: gates.collect(),
            result: None,
        };
        evaluation.settle();
        evaluation
    }

    /// The sanctions matches that stand, best first.
    pub fn matches(&self) -> impl Iterator<Item = &Hit> {
        self.gates.iter().flat_map(Answered::matches)
    }

    /// Sets aside the matches that a reviewer has found false. The record still shows them.
    pub fn clear(&mut self, is_cleared: impl Fn(&Hit) -> bool) {
        let findings = self.gates.iter_mut().map(|gate| &mut gate.finding);
        for screening in findings.filter_map(|finding| finding.screening.as_mut()) {
            let cleared = screening.matches.extract_if(.., |hit| is_cleared(hit));
            screening.cleared.extend(cleared);
        }
        self.settle();
    }

    pub fn result(&self) -> Option<Answer> {
        self.result
    }

    /// Each request for a review, with all that a reviewer is shown of it.
    pub fn review_reasons(&self) -> impl Iterator<Item = String> {
        let asking = self.gates.iter();
        let asking = asking.filter(|gate| gate.finding.answer == Answer::Review);
        asking.map(|Answered { gate, finding, .. }| {
            let detail = finding.detail.as_deref().unwrap_or_default();
            format!("{gate}\n{}\n{detail}", finding.reason)
        })
    }

    pub fn verdict(&self, policy: &Policy) -> trust::Gate {
        let findings = || self.gates.iter().map(|gate| &gate.finding);
        let first = |answer| findings().find(|it| it.answer == answer);
        let penalty = match findings().any(|finding| finding.penalised) {
            true => policy.blocked_message_cost,
            false => 0.0,
        };
        let deny = |code, reason: &str| trust::Gate::Deny {
            code,
            reason: reason.to_owned(),
            penalty,
        };
        if self.matches().next().is_some() {
            deny(
                Code::SanctionsMatch,
                "the counterparty matches a sanctions list",
            )
        } else if let Some(finding) = first(Answer::Deny) {
            deny(Code::GateDeny, &finding.reason)
        } else if let Some(finding) = first(Answer::Review) {
            let reason = finding.reason.clone();
            trust::Gate::Review { reason }
        } else {
            trust::Gate::Allow
        }
    }

    fn settle(&mut self) {
        for gate in &mut self.gates {
            gate.finding.answer = match gate.matches() {
                [] => gate.answer_without_matches,
                _ => Answer::Deny,
            };
        }
        self.result = self.gates.iter().map(|gate| gate.finding.answer).max();
    }
}

impl Answered {
    fn matches(&self) -> &[Hit] {
        (self.finding.screening.as_ref()).map_or(&[], |screening| &screening.matches)
    }
}
