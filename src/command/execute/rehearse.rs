//! Runs a script, or a transaction with one, at the stage that its rehearsal has reached.

use super::schedule::{Gains, Needs, Wait};
use super::{Dispatcher, charge_reply};
use crate::command::call::CommandError;
use crate::command::session::Session;
use crate::command::session::rehearsal::{Rehearsal, Setback, Stage, order_of};
use crate::command::table::{Claims, Keys, flags};
use crate::keyspace::{Claim, Key, Locked, Value, Watch};
use crate::node::Node;
use crate::resp::{Args, Output};

/// The declared and the learned keys, each once and in order.
fn merge<'a>(declared: &[Claim<'a>], learned: impl Iterator<Item = Claim<'a>>) -> Claims<'a> {
    let mut claims = Claims::from_slice(declared);
    claims.extend(learned);
    if claims.len() < 2 {
        return claims;
    }
    claims.sort_unstable_by_key(order_of);
    claims.dedup_by(|next, kept| {
        let is_same = order_of(next) == order_of(kept);
        kept.writes |= is_same && next.writes;
        is_same
    });
    claims
}

fn estimated_bytes(keys: &mut Locked) -> usize {
    let bytes = |value: &Value| {
        value.as_set().map_or_else(|_| value.heap_bytes(), |it| it.estimated_bytes())
    };
    let claims = keys.claims();
    let of_claim =
        |claim: &Claim| keys.in_db(claim.db, |keys| keys.peek(claim.key).map_or(0, bytes));
    claims.iter().map(of_claim).sum()
}

/// One attempt, which is kept or taken back whole.
fn attempt(
    keys: &mut Locked,
    session: &mut Session,
    out: &mut Output,
    job: impl FnOnce(&mut Locked, &mut Session, &mut Output),
) {
    let (start, db) = (out.mark(), session.db);
    let rehearsal = session.rehearsal.get_or_insert_default();
    rehearsal.begin(keys);
    let mut draws = std::mem::take(&mut rehearsal.draws);
    draws.repeat(|| job(keys, session, out));
    let rehearsal = session.rehearsal.get_or_insert_default();
    rehearsal.draws = draws;
    rehearsal.end(keys);
    if rehearsal.setback.is_some() {
        out.rewind(start);
        session.db = db;
    }
}

fn may_write(node: &Node, needs: Needs, rehearsal: &Rehearsal) -> bool {
    needs.flags.has(flags::WRITE | flags::RELAYED)
        && !rehearsal.is_read_only
        && !node.keyspace.follows_primary()
}

impl<'a> Dispatcher<'a> {
    /// Says whether a writing command ran, or why all was taken back for good. If one of `watches`
    /// has changed, it answers as `EXEC` does.
    pub(super) fn rehearse(
        &mut self,
        needs: Needs,
        watches: &[Watch],
        mut gains: Option<&mut Gains<'a>>,
        job: impl FnOnce(&mut Locked, &mut Session, &mut Output) + Send,
    ) -> Result<Result<bool, CommandError>, Wait> {
        let (node, session, out) = (self.node, &mut *self.session, &mut *self.out);
        let rehearsal = session.rehearsal.get_or_insert_default();
        let stage = rehearsal.stage;
        if stage == Stage::Exclusive && !gains.as_ref().is_some_and(|it| it.has_closed_gate()) {
            return Err(Wait::Gate);
        }
        let learned = rehearsal.learned.clone();
        let mut claims = merge(needs.claims, learned.iter().map(|key| key.claim()));
        if stage == Stage::Detached && may_write(node, needs, rehearsal) {
            claims.iter_mut().for_each(|claim| claim.writes = true);
        }
        // With one shard held, the role, a pause and the journal cannot change unseen.
        let has_keys = !claims.is_empty();
        if !has_keys {
            let key = Key { bytes: b"", hash: session.client.id };
            claims.push(Claim { db: session.db, key, writes: false });
        }
        let scope = match stage {
            Stage::Declared | Stage::Detached => Keys::None,
            Stage::EveryShard => Keys::Census,
            Stage::Exclusive => Keys::Whole,
        };
        let needs = Needs { claims: &claims, scope, ..needs };
        let mut keys = needs.lock(&node.keyspace, session);
        needs.prepare(&node.keyspace, &mut keys, session, &mut gains)?;
        let cost = if stage == Stage::Detached { usize::MAX } else { 0 };
        let leave = needs.leave(&node.keyspace, &mut keys, gains, cost, estimated_bytes)?;
        if watches.iter().any(|watch| keys.has_changed(watch)) {
            out.null_array();
            drop(keys);
        } else if stage == Stage::Exclusive {
            keys.run_exclusively(|keys| attempt(keys, session, out, job));
        } else if let Some(leave) = leave {
            if has_keys {
                session.track(node, &claims);
            }
            let ran = leave.run(keys, Args::default(), |keys| attempt(keys, session, out, job));
            charge_reply(node, session, out, ran);
        } else {
            attempt(&mut keys, session, out, job);
            drop(keys);
        }
        let rehearsal = session.rehearsal.get_or_insert_default();
        let outcome = match rehearsal.setback.take() {
            Some(Setback::StartOver) => return Err(Wait::Moment),
            Some(Setback::GiveUp(error)) => Err(error),
            None => Ok(rehearsal.has_written),
        };
        rehearsal.publish(node, &session.config);
        Ok(outcome)
    }
}
