//! What clients did to one key, and whether some order of it explains every reply.

use porcupine_rs::{Model, Operation, check_operations};

/// A key holds some of the members 0 to 3: a bit for each.
type Members = u8;

#[derive(Clone, Copy, Debug)]
pub enum Step {
    Add(u8),
    Remove(u8),
    Has(u8),
    Count,
    /// A heavy `STORE` of the key into itself.
    Restore,
    Delete,
    /// Its reply is `Members`.
    List,
}

impl Step {
    pub fn writes(self) -> bool {
        !matches!(self, Step::Has(_) | Step::Count | Step::List)
    }

    fn apply(self, members: Members) -> (Members, i64) {
        let has = |member: u8| i64::from(members >> member & 1);
        match self {
            Step::Add(member) => (members | 1 << member, 1 - has(member)),
            Step::Remove(member) => (members & !(1 << member), has(member)),
            Step::Has(member) => (members, has(member)),
            Step::Count | Step::Restore => (members, members.count_ones().into()),
            Step::Delete => (0, (members != 0).into()),
            Step::List => (members, members.into()),
        }
    }
}

/// A command, or a transaction.
#[derive(Clone, Debug)]
pub struct Event {
    pub key: usize,
    pub steps: Vec<Step>,
    /// `None` if the client cannot know whether it ran.
    pub replies: Option<Vec<i64>>,
    pub called: i64,
    pub returned: i64,
    /// What was sent, and what came of it.
    pub text: String,
}

impl Event {
    /// The steps that may have run. A full server refuses a script by itself, inside a transaction too.
    fn courses(&self) -> impl Iterator<Item = &[Step]> {
        let may_lack_first = self.replies.is_none() && self.text.starts_with("MULTI; EVAL");
        (0..=usize::from(may_lack_first)).map(|skipped| &self.steps[skipped..])
    }
}

#[derive(Clone)]
struct Key;

impl Model for Key {
    /// A bit for each value that the key may have.
    type State = u16;
    type Op = Event;
    type Metadata = ();

    fn init() -> u16 {
        1
    }

    fn step(&possible: &u16, event: &Event) -> (bool, u16) {
        let mut next = if event.replies.is_none() { possible } else { 0 };
        let starts = (0..16).filter(|members| possible >> members & 1 == 1);
        for (mut members, steps) in starts.flat_map(|it| event.courses().map(move |to| (it, to))) {
            let mut replies = Vec::new();
            for step in steps {
                let reply;
                (members, reply) = step.apply(members);
                replies.push(reply);
            }
            if event.replies.as_ref().is_none_or(|seen| *seen == replies) {
                next |= 1 << members;
            }
        }
        (next != 0, next)
    }
}

fn is_linearizable(events: &[Event]) -> bool {
    let operation = |event: &Event| Operation::<Key> {
        client_id: None,
        call_time: event.called,
        return_time: event.returned,
        op: event.clone(),
        metadata: None,
    };
    check_operations(&events.iter().map(operation).collect::<Vec<_>>())
}

/// What had been called by `time`. An event that was still running may or may not have happened.
fn until(events: &[Event], time: i64) -> Vec<Event> {
    let as_known = |event: &Event| Event {
        replies: event.replies.clone().filter(|_| event.returned <= time),
        ..event.clone()
    };
    events.iter().filter(|event| event.called <= time).map(as_known).collect()
}

/// Each key starts empty. A failure shows the events up to the first that no order explains.
pub fn assert_linearizable(events: &[Event], failure: &str) {
    let keys = events.iter().map(|event| event.key + 1).max().unwrap_or(0);
    for key in 0..keys {
        let mut own: Vec<_> = events.iter().filter(|it| it.key == key).cloned().collect();
        if is_linearizable(&own) {
            continue;
        }
        own.sort_by_key(|event| event.returned);
        let explained = own.partition_point(|event| is_linearizable(&until(&own, event.returned)));
        let begun = |event: &&Event| event.called <= own[explained].returned;
        let shown = own[explained.saturating_sub(20)..].iter().filter(begun);
        let lines: Vec<_> = shown.map(|event| format!("{event:?}")).collect();
        panic!("{failure}, at {}:\n{}", own[explained].returned, lines.join("\n"));
    }
}

#[test]
fn a_write_of_unknown_outcome_may_happen_or_not_but_never_after_its_end() {
    let event = |step, reply: Option<i64>, called| Event {
        key: 0,
        steps: vec![step],
        replies: reply.map(|reply| vec![reply]),
        called,
        returned: called + 1,
        text: String::new(),
    };
    let reads = |first, second| {
        is_linearizable(&[
            event(Step::Add(0), None, 0),
            event(Step::Count, Some(first), 2),
            event(Step::Count, Some(second), 4),
        ])
    };
    assert!(reads(0, 0) && reads(1, 1));
    assert!(!reads(0, 1) && !reads(1, 0));
}
