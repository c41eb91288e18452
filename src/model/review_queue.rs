//! The indexes of decisions that wait for a reviewer.

use serde::Deserialize;

use super::decision::{ActionRecord, ActionStatus, DecisionId};
use crate::clock::Time;
use crate::txn::Txn;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = Queue)]
pub enum ReviewQueue {
    /// Actions that wait for approval or rejection.
    #[default]
    Held,
    /// Actions with an anomaly that has not been dismissed, whatever their decision.
    Anomalies,
    /// Actions denied for a sanctions match that has not been cleared.
    Matches,
}

impl ReviewQueue {
    /// Adds the decision to this queue or removes it, in both the global index and the principal's.
    pub fn set_membership(self, txn: &mut Txn<'_>, id: &DecisionId, present: bool) {
        for index in [
            self.index_name(None),
            self.index_name(Some(txn.partition_key())),
        ] {
            txn.set_index_member(&index, &id.0, present);
        }
    }

    /// The name of this queue's index for one principal, or for all with `None`.
    pub fn index_name(self, principal: Option<&str>) -> String {
        let name = match self {
            Self::Held => "held",
            Self::Anomalies => "anomalies",
            Self::Matches => "matches",
        };
        principal.map_or_else(
            || name.to_owned(),
            |principal| format!("{name}:{principal}"),
        )
    }

    /// Whether `record` belongs in this queue at `now`.
    pub fn includes(self, record: &ActionRecord, now: Time) -> bool {
        match self {
            Self::Held => record.status(now) == ActionStatus::Held,
            Self::Anomalies => record.flag.is_some() && record.dismissal.is_none(),
            Self::Matches => record.has_uncleared_match(),
        }
    }
}
