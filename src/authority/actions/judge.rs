//! The part of a decision that commits: with its stops, its spend, its nonce and its audit entry.

use serde::{Deserialize, Serialize};

use super::accounts::Accounts;
use super::{ActionRecord, Answer, Case, Compliance, DecisionId, Review, Status};

use crate::authority::ledger::{Key, Txn};
use crate::authority::live::Live;
use crate::authority::records::Agent;
use crate::authority::reviews::Queue;

use crate::authority::worth::{Worth, not_enrolled};
use crate::authority::{Authority, Error, Kind};
use crate::clock::{DAY_MS, HOUR_MS, Time};
use crate::crypto::{self, Sha256};
use crate::gates::{self, Evaluation};
use crate::scope;
use crate::trust::{Attempt, Code, Decision, Hold, Level, Policy, Refusal, Verdict};

/// The decision that an `actionId` first led to.
#[derive(Serialize, Deserialize)]
pub struct Repeat {
    decision: DecisionId,
    #[serde(with = "hex")]
    fingerprint: Sha256,
    until: Time,
}

/// The acting agent, with what it and the agents that it acts for may do now.
struct Actors<'a> {
    live: Live,
    cap: Level,
    in_scope: bool,
    delegators: Vec<(&'a str, Level)>,
}

impl Authority {
    pub(super) fn judge(
        &self,
        txn: &mut Txn<'_>,
        case: &Case,
        self_dealing: bool,
    ) -> Result<Answer, Error> {
        let (now, policy) = (txn.now(), &self.settings.policy);
        let actors = match self.actors(txn, case) {
            Err(error) if error.kind != Kind::Stopped => return Answer::unrecorded(error, now),
            running_or_stopped => running_or_stopped,
        };
        if let Some(stale) = case.claimant.stale(txn)? {
            let mut answer = Answer::unproved(stale.refusal, now);
            if let Some(first) = stale
                .first_use
                .filter(|first| first.client == case.client.id)
                && let Some(decision) = &first.decision
            {
                answer.decision_id = decision.clone();
            }
            return Ok(answer);
        }
        let mut answer = match actors {
            Err(stop) => self.deny_stopped(txn, case, stop.hint)?,
            Ok(actors) => match case.earlier(txn)? {
                // Its spend was given back, so an "allow" now would move money that nothing counts.
                Some((id, first)) if first.status(now) == Status::Failed => Answer {
                    decision: Verdict::Deny,
                    code: Some(Code::NonceReplay),
                    reason: "this action was reported as failed; try again under a new actionId"
                        .into(),
                    repeat: true,
                    ..first.answer(&id, now, policy.preset)
                },
                Some((id, first)) if first.status(now) != Status::Approved => Answer {
                    repeat: true,
                    ..first.answer(&id, now, policy.preset)
                },
                approved => self.decide_afresh(txn, case, actors, approved, self_dealing)?,
            },
        };
        answer.agent_id = Some(self.id_for(&case.client, &case.claimant.agent_id)?);
        case.claimant
            .use_up(txn, &case.client, Some(&answer.decision_id));
        if case.claimant.supposed {
            txn.discard();
        }
        Ok(answer)
    }

    fn actors<'a>(&self, txn: &mut Txn<'_>, case: &'a Case) -> Result<Actors<'a>, Error> {
        let (claimant, action) = (&case.claimant, &case.action.action);
        let mut agents = claimant.load_agents(txn, &case.client)?.into_iter();
        let live = agents.next().ok_or_else(not_enrolled)?;
        let entitled = self.entitlement(&live.agent)?;
        let mut cap = claimant.cap.min(entitled.max_level);
        let mut in_scope = claimant.allows(action) && scope::covers(entitled.scopes, action);
        let mut delegators = Vec::new();
        for (id, other) in claimant.delegators.iter().zip(agents) {
            let mut worth = Worth::at_most(Level::L4, vec![action.clone()]);
            self.lower_to_agent(&mut worth, &other.agent, txn.now())?;
            cap = cap.min(worth.level);
            in_scope &= !worth.scopes.is_empty();
            delegators.push((id.as_str(), worth.limit_level));
        }
        Ok(Actors {
            live,
            cap,
            in_scope,
            delegators,
        })
    }

    /// Leaves the `actionId` as it was: unused, or still standing for its first decision.
    fn deny_stopped(
        &self,
        txn: &mut Txn<'_>,
        case: &Case,
        reason: String,
    ) -> Result<Answer, Error> {
        let (now, policy) = (txn.now(), &self.settings.policy);
        let mut agent = txn
            .cloned(&Agent::key(&case.claimant.agent_id))?
            .ok_or_else(not_enrolled)?;
        let mut record = ActionRecord {
            level: agent
                .standing
                .assess(now, policy)
                .level
                .min(case.claimant.cap),
            refusal: Some(Refusal::new(Code::KillSwitchActive, reason)),
            ..case.new_record(now, policy)
        };
        record.position = self
            .audit_action(txn, (&case.id, case, &record), &[], None)?
            .position;
        agent
            .trail
            .note_decision(txn, (Verdict::Deny, case.cents), record.position)?;
        self.save_agent(txn, &case.claimant.agent_id, agent)?;
        let answer = record.answer(&case.id, now, policy.preset);
        record.save(txn, &case.id);
        Ok(answer)
    }

    /// An `approved` action keeps its id, so that the platform follows one action throughout.
    fn decide_afresh(
        &self,
        txn: &mut Txn<'_>,
        case: &Case,
        actors: Actors<'_>,
        approved: Option<(DecisionId, ActionRecord)>,
        self_dealing: bool,
    ) -> Result<Answer, Error> {
        let (now, policy, agent_id) = (txn.now(), &self.settings.policy, &case.claimant.agent_id);
        let Actors {
            mut live,
            cap,
            in_scope,
            delegators,
        } = actors;
        let evaluation = case.settled(txn)?;
        let attempt = Attempt {
            action: &case.action.action,
            in_scope,
            cents: case.cents,
            counterparty: case.action.counterparty.as_deref(),
            self_dealing,
            min_level: case.min_level,
            cap,
            gate: evaluation.verdict(policy),
            hold: approved
                .as_ref()
                .map_or(Hold::Possible, |(_, held)| Hold::Lifted {
                    flagged: held.flag.is_some() && held.dismissal.is_none(),
                }),
        };
        let daily_cents = self.principal_daily_cents(txn.scope(), &live.principal);
        let mut accounts = Accounts::load(txn, agent_id, delegators)?;
        let decision = accounts
            .actor(&mut live.agent.standing, daily_cents)
            .decide(&attempt, now, policy);
        accounts.save(txn, decision.booking.is_some() && case.cents > 0);

        let (id, held) = approved.unzip();
        let id = id.as_ref().unwrap_or(&case.id);
        let mut record = case.record_of(&decision, &evaluation, held, now, policy);
        let dimensions =
            (decision.level == Level::L4).then(|| live.agent.standing.dimensions(now, policy));
        let place = self.audit_action(txn, (id, case, &record), &decision.anomalies, dimensions)?;
        record.position = place.position;
        self.apply_effects(txn, agent_id, &mut live.agent, &decision.effects)?;
        let (trail, verdict) = (
            &mut live.agent.trail,
            Verdict::of(decision.refusal.as_ref()),
        );
        trail.note_decision(txn, (verdict, case.cents), record.position)?;
        trail
            .marks
            .note_action(txn, agent_id, attempt.action, attempt.counterparty);
        self.save_agent(txn, agent_id, live.agent)?;

        let answer = Answer {
            place: decision.booking.is_some().then_some(place),
            ..record.answer(id, now, policy.preset)
        };
        let mut until = now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS);
        if answer.decision == Verdict::Review {
            Queue::Held.set(txn, id, true);
            until = until.max(now.plus_ms(2 * policy.review_ms()));
        }
        if record.has_open_match() {
            Queue::Matches.set(txn, id, true);
        }
        if decision.flag.is_some() {
            Queue::Anomalies.set(txn, id, true);
        }
        let repeat = Repeat {
            decision: id.clone(),
            fingerprint: case.fingerprint,
            until,
        };
        txn.put_until(case.repeat_key(), repeat, until);
        record.until = record.until.max(until);
        record.save(txn, id);
        Ok(answer)
    }
}

impl Case {
    pub(super) fn repeat_key(&self) -> Key<Repeat> {
        let parts = [
            &self.client.id,
            "\n",
            &self.claimant.agent_id,
            "\n",
            &self.action.action_id,
        ];
        Key::new(
            "repeat",
            &crypto::base64url(crypto::sha256_of_parts(&parts.map(str::as_bytes))),
        )
    }

    fn earlier(&self, txn: &mut Txn<'_>) -> Result<Option<(DecisionId, ActionRecord)>, Error> {
        let Some(first) = txn
            .get(&self.repeat_key())?
            .filter(|first| txn.now() < first.until)
        else {
            return Ok(None);
        };
        if first.fingerprint != self.fingerprint {
            return Err(Error::new(
                Kind::Conflict,
                "actionId: this agent has used it for an action with other content; choose a new one",
            ));
        }
        let record = ActionRecord::load(txn, &first.decision)?;
        Ok(record.map(|record| (first.decision.clone(), record)))
    }

    fn new_record(&self, now: Time, policy: &Policy) -> ActionRecord {
        ActionRecord {
            client: self.client.id.clone(),
            agent: self.claimant.agent_id.clone(),
            delegators: self.claimant.delegators.clone(),
            action_id: self.action.action_id.clone(),
            at: now,
            until: now.plus_ms(i64::from(policy.repeat_hours) * HOUR_MS),
            ..ActionRecord::default()
        }
    }

    fn record_of(
        &self,
        decision: &Decision,
        evaluation: &Evaluation,
        held: Option<ActionRecord>,
        now: Time,
        policy: &Policy,
    ) -> ActionRecord {
        let mut record = held.unwrap_or_else(|| self.new_record(now, policy));
        record.at = now;
        record.level = decision.level;
        record.remaining = decision.day_remaining_cents;
        record.refusal.clone_from(&decision.refusal);
        record.booking.clone_from(&decision.booking);
        record.flag = decision.flag.clone().or(record.flag);
        record.compliance = match evaluation.result().filter(|_| decision.reached_gates) {
            None => Compliance::NotScreened,
            Some(gates::Answer::Allow) => Compliance::Clear,
            Some(gates::Answer::Review) => Compliance::Review,
            Some(gates::Answer::Deny) => Compliance::Blocked,
        };
        if Verdict::of(decision.refusal.as_ref()) == Verdict::Review {
            let deadline = now.plus_ms(policy.review_ms());
            record.review = Some(Review {
                deadline,
                ..Review::default()
            });
        }
        if record.booking.is_some() || record.flag.is_some() || record.has_open_match() {
            record.until = now.plus_ms(i64::from(policy.outcome_days) * DAY_MS);
        }
        record
    }
}
