//! `SORT`: a set's members in order, by themselves or by strings that are named after them.

use std::cmp::Ordering;
use std::sync::Arc;

use super::prelude::*;
use crate::acl::Need;
use crate::bits::Bits;
use crate::clients::{Cause, Client, Patience};
use crate::command::call::reply::write_member;
use crate::command::table::{HEAVY, Scope};
use crate::float::{MAX_TEXT, leading_double};
use crate::keyspace::{Frozen, Lane, Value};
use crate::node::Node;
use crate::resp::{Footprint, Stream, Writer};
use crate::set::{Member, Set, Supervision, stop_if_cancelled};

commands! {
    /// Lists a set in order. STORE is refused, since it would make a list.
    "sort" "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC|DESC] [ALPHA]",
        -2, WRITE | DENY_OOM | BUILDS, Sorted(Read) in ["sortedset", "list", "dangerous"] =>
        direct!(sort), cost cost;
    /// The same as SORT, and runs on a replica.
    "sort_ro" "key [BY pattern] [LIMIT offset count] [GET pattern]... [ASC|DESC] [ALPHA]",
        -2, READ | BUILDS, Sorted in ["sortedset", "list", "dangerous"] => direct!(sort), cost cost;
}

/// Nanoseconds to sort a member, and to look up the key that a pattern makes of it.
const SORT_COST: usize = 200;
const LOOKUP_COST: usize = 300;
const COMPARED_BETWEEN_CHECKS: usize = 1024;
/// What a member takes while it is sorted.
const SORT_BYTES: usize = 64;

enum Order {
    Unsorted,
    ByMember,
    ByPattern(Box<[u8]>),
}

struct Options {
    order: Order,
    is_alphabetic: bool,
    is_descending: bool,
    offset: usize,
    count: usize,
    /// For each member, a reply for each of these. `#` is the member.
    gets: Vec<Box<[u8]>>,
}

pub(super) fn may_read_any_key(call: &Call, args: Args) -> bool {
    let mut demand = call.command.demand(args);
    demand.needs.push(Need::AnyKey);
    call.session.login.is_all_powerful || call.session.login.user.check(&demand).is_ok()
}

fn check_any_key(call: &Call, args: Args, option: &'static str) -> Result<()> {
    may_read_any_key(call, args).then_some(()).ok_or(CommandError::SortDenied(option))
}

impl Options {
    fn parse(call: &Call, args: Args) -> Result<Self> {
        let mut input = Input::new(args.from(1), &[]);
        let mut options = Self {
            order: Order::ByMember,
            is_alphabetic: false,
            is_descending: false,
            offset: 0,
            count: usize::MAX,
            gets: Vec::new(),
        };
        let mut stores = false;
        while !input.is_empty() {
            if input.keyword("asc") {
                options.is_descending = false;
            } else if input.keyword("desc") {
                options.is_descending = true;
            } else if input.keyword("alpha") {
                options.is_alphabetic = true;
            } else if input.args.len() > 2 && input.keyword("limit") {
                let (offset, count): (i64, i64) = input.take()?;
                options.offset = offset.max(0) as usize;
                options.count = usize::try_from(count).unwrap_or(usize::MAX);
            } else if let Some(pattern) = input.option("by") {
                options.set_weights(call, args, pattern)?;
            } else if let Some(pattern) = input.option("get") {
                check_any_key(call, args, "GET")?;
                options.gets.push(pattern.into());
            } else if call.command.name == "sort" && input.option("store").is_some() {
                stores = true;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        if stores { Err(CommandError::SortStore) } else { Ok(options) }
    }

    fn set_weights(&mut self, call: &Call, args: Args, pattern: &[u8]) -> Result<()> {
        if !pattern.contains(&b'*') {
            self.order = Order::Unsorted;
            return Ok(());
        }
        check_any_key(call, args, "BY")?;
        if !matches!(self.order, Order::Unsorted) {
            self.order = Order::ByPattern(pattern.into());
        }
        Ok(())
    }
}

/// The string that `pattern` names for `member`. A field of a hash is never there.
fn look_up<'a>(others: Option<&'a Frozen>, pattern: &[u8], member: Member) -> Option<&'a Value> {
    let (before, after) = pattern.split_at(memchr::memchr(b'*', pattern)?);
    if memchr::memmem::find(after, b"->").is_some_and(|arrow| arrow + 2 < after.len()) {
        return None;
    }
    let name = member.with_bytes(|member| [before, member, &after[1..]].concat());
    others?.get(0, Key::new(&name)).filter(|value| value.as_set().is_err())
}

fn score(weight: Bits) -> Result<f64> {
    match weight {
        Bits::Plain(Member::Int(number)) => Ok(number as f64),
        Bits::Plain(text) => text.with_bytes(score_of_text),
        sparse => sparse.with_few_bytes(MAX_TEXT, score_of_text).ok_or(CommandError::SortScore)?,
    }
}

fn score_of_text(text: &[u8]) -> Result<f64> {
    let is_infinite =
        |number: f64| number.is_infinite() && !text.iter().any(|it| b"iI".contains(it));
    match leading_double(text) {
        Some((number, len)) if len == text.len() && !number.is_nan() && !is_infinite(number) => {
            Ok(number)
        }
        _ => Err(CommandError::SortScore),
    }
}

struct Sorting {
    set: Set,
    options: Options,
    /// The database, if a pattern may name its keys.
    others: Option<Frozen>,
    node: Arc<Node>,
    /// The ranks of the members that are left to send, last first. `None` until they are sorted.
    ranks: Option<Vec<usize>>,
    /// How many of `gets` the next member has had.
    sent: usize,
    holds_locks: bool,
    client: Arc<Client>,
    patience: Patience,
}

impl Sorting {
    fn cost(&self) -> usize {
        self.set.len() * (SORT_COST + LOOKUP_COST)
    }

    /// The chosen ranks, in the order of `compare`.
    fn choose<'a, W>(
        &'a self,
        mut weigh: impl FnMut(Member<'a>) -> Result<W>,
        compare: impl Fn(&W, &W) -> Ordering,
    ) -> Result<Vec<usize>> {
        let mut items = Vec::with_capacity(self.set.len());
        let mut outcome = Ok(());
        self.set.visit(0, |member| {
            stop_if_cancelled();
            outcome = weigh(member).map(|weight| items.push((weight, items.len())));
            outcome.is_ok()
        });
        outcome?;
        let directed = |left: &(W, usize), right: &(W, usize)| {
            if left.1.is_multiple_of(COMPARED_BETWEEN_CHECKS) {
                stop_if_cancelled();
            }
            match self.options.is_descending {
                false => compare(&left.0, &right.0),
                true => compare(&right.0, &left.0),
            }
        };
        let end = self.options.offset.saturating_add(self.options.count);
        if end < items.len() {
            items.select_nth_unstable_by(end, directed);
            items.truncate(end);
        }
        items.sort_unstable_by(directed);
        // Collecting in place would keep all the room that the items had.
        Ok(items.iter().skip(self.options.offset).rev().map(|(_, rank)| *rank).collect())
    }

    fn sorted(&self) -> Result<Vec<usize>> {
        let Options { order, offset, count, .. } = &self.options;
        let weight = |member| match order {
            Order::ByPattern(pattern) => {
                look_up(self.others.as_ref(), pattern, member)?.as_string().ok()
            }
            _ => Some(Bits::Plain(member)),
        };
        if matches!(order, Order::Unsorted) {
            let ranks = *offset..offset.saturating_add(*count).min(self.set.len());
            check_room(ranks.len(), size_of::<usize>())?;
            return Ok(ranks.rev().collect());
        }
        check_room(self.set.len(), SORT_BYTES)?;
        if self.options.is_alphabetic {
            return self.choose(
                |member| Ok((weight(member), member)),
                |left, right| {
                    let by_weight = match (left.0, right.0) {
                        (Some(left), Some(right)) => left.order(right),
                        (left, right) => left.is_some().cmp(&right.is_some()),
                    };
                    by_weight.then_with(|| left.1.order(right.1))
                },
            );
        }
        // Adding zero makes the two zeros equal.
        let weigh = |member| Ok((weight(member).map_or(Ok(0.0), score)? + 0.0, member));
        self.choose(weigh, |left, right| {
            left.0.total_cmp(&right.0).then_with(|| left.1.order(right.1))
        })
    }

    /// For a sort that had every shard, and so could not leave them as heavy commands do.
    fn sorted_on_pool(&self) -> Result<Vec<usize>> {
        let keyspace = &self.node.keyspace;
        let lane = Lane::new(self.cost() / keyspace.threshold(HEAVY), false);
        let engagement = self.client.engage(None);
        engagement.start_waiting(Cause::Seat);
        let _seat =
            tokio::task::block_in_place(|| self.node.runtime.block_on(keyspace.gate.enter(lane)));
        engagement.stop_waiting();
        let supervision =
            Supervision { cancelled: Some(engagement.stop.clone()), ..Supervision::current() };
        let mut ranks = None;
        let work = || supervision.completes(|| ranks = Some(self.sorted()));
        keyspace.workers.run(work, || engagement.enforce(self.patience));
        ranks.unwrap_or_else(|| {
            let verdict = self.client.verdict().expect("it stops only for one");
            self.node.stats.count_stop(verdict);
            Err(verdict.into())
        })
    }

    fn start(&mut self, ranks: Vec<usize>, out: &mut Writer) {
        out.array(ranks.len() * self.options.gets.len());
        self.ranks = Some(ranks);
    }
}

impl Stream for Sorting {
    fn fill(&mut self, out: &mut Writer, room: usize) -> bool {
        let holds_locks = std::mem::take(&mut self.holds_locks);
        if self.ranks.is_none() && !holds_locks {
            match self.sorted_on_pool() {
                Ok(ranks) => self.start(ranks, out),
                Err(error) => {
                    self.node.stats.count_errors(&error.to_string(), 1);
                    error.write(out);
                    return true;
                }
            }
        }
        let Some(ranks) = &mut self.ranks else { return false };
        let full = out.bytes.len() + room;
        for _ in 0..HEAVY / LOOKUP_COST {
            let Some(&rank) = ranks.last().filter(|_| out.bytes.len() < full) else { break };
            let (member, pattern) = (self.set.nth(rank), &self.options.gets[self.sent]);
            if **pattern == *b"#" {
                write_member(member, out);
            } else {
                let shown = look_up(self.others.as_ref(), pattern, member);
                match shown.and_then(|value| value.as_string().ok()) {
                    Some(text) => text.with_bytes(|text| out.bulk(text)),
                    None => out.null(),
                }
            }
            self.sent = (self.sent + 1) % self.options.gets.len();
            if self.sent == 0 {
                ranks.pop();
            }
        }
        ranks.is_empty()
    }

    fn footprint(&self) -> Footprint {
        let ranks = self.ranks.as_ref().map_or(self.set.len(), Vec::capacity);
        let own = ranks * size_of::<usize>() + self.others.as_ref().map_or(0, Frozen::heap_bytes);
        Footprint::of_sets(own, self.set.estimated_own_bytes())
    }
}

fn cost(keys: &Locked, args: Args) -> usize {
    match keys.peek_first(args) {
        Some(Value::Set(set)) => set.len() * SORT_COST,
        _ => 0,
    }
}

fn sort(call: &mut Call, args: Args) -> Result<()> {
    let mut options = Options::parse(call, args)?;
    let key = call.keys.key(args.get(0).unwrap_or_default());
    let set = call.keys.set(key)?.cloned().unwrap_or_default();
    // As in Redis, a script gets an order that does not depend on the layout.
    if matches!(options.order, Order::Unsorted)
        && call.session.rehearsing().is_some_and(|it| it.is_in_script)
    {
        options.order = Order::ByMember;
        options.is_alphabetic = true;
    }
    if options.gets.is_empty() {
        options.gets.push(b"#"[..].into());
    }
    let others = (call.command.scope_of(args) == Scope::Whole).then(|| call.keys.freeze_db());
    let node = call.node.clone();
    let client = call.session.client.clone();
    let patience = call.session.patience(call.session.nesting == Nesting::TopLevel);
    let mut sorting = Sorting {
        set,
        options,
        others,
        node,
        ranks: None,
        sent: 0,
        holds_locks: true,
        client,
        patience,
    };
    if sorting.others.is_none() || sorting.cost() <= call.node.keyspace.threshold(HEAVY) {
        sorting.start(sorting.sorted()?, call.out);
    }
    call.out.stream(sorting);
    Ok(())
}
