//! Random commands against a plain model, with a clock that the test moves.

use std::collections::{BTreeMap, BTreeSet};

use crate::harness::*;

type Members = BTreeMap<String, Option<i64>>;

/// Sets with deadlines, one command at a time. It knows only well-formed commands.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Model {
    now: i64,
    sets: BTreeMap<String, Members>,
}

fn count(number: usize) -> Reply {
    Reply::Int(number as i64)
}

impl Model {
    fn names(&self, key: &str) -> BTreeSet<String> {
        self.sets.get(key).into_iter().flat_map(|members| members.keys().cloned()).collect()
    }

    fn entry(&mut self, key: &str) -> &mut Members {
        self.sets.entry(key.into()).or_default()
    }

    fn combine(&self, name: &str, keys: &[&str]) -> BTreeSet<String> {
        let step = |left, right| match &name[..5] {
            "SINTE" => &left & &right,
            "SUNIO" => &left | &right,
            _ => &left - &right,
        };
        keys.iter().map(|key| self.names(key)).reduce(step).unwrap()
    }

    /// Evaluates an expression of single-digit operands by splitting at its loosest operator.
    fn evaluate(&self, text: &str, keys: &[&str]) -> BTreeSet<String> {
        for operator in ['|', '^', '&', '-'] {
            let is_outside =
                |at: usize| text[..at].matches('(').count() == text[..at].matches(')').count();
            if let Some((at, _)) = text.rmatch_indices(operator).find(|(at, _)| is_outside(*at)) {
                let (left, right) =
                    (self.evaluate(&text[..at], keys), self.evaluate(&text[at + 1..], keys));
                return match operator {
                    '|' => &left | &right,
                    '^' => &left ^ &right,
                    '&' => &left & &right,
                    _ => &left - &right,
                };
            }
        }
        match text.strip_prefix('$') {
            Some(number) => self.names(keys[number.parse::<usize>().unwrap() - 1]),
            None => self.evaluate(&text[1..text.len() - 1], keys),
        }
    }

    fn store(&mut self, key: &str, members: BTreeSet<String>) -> Reply {
        *self.entry(key) = members.into_iter().map(|member| (member, None)).collect();
        count(self.entry(key).len())
    }

    fn add(&mut self, key: &str, members: &[&str], deadline: Option<i64>, renews: bool) -> Reply {
        let (set, mut added) = (self.entry(key), 0);
        for &member in members {
            added += usize::from(!set.contains_key(member));
            let current = set.entry(member.into()).or_insert(deadline);
            *current = if renews { deadline } else { *current };
        }
        count(added)
    }

    pub fn advance(&mut self, millis: i64) {
        self.now += millis;
        for members in self.sets.values_mut() {
            members.retain(|_, deadline| deadline.is_none_or(|at| at > self.now));
        }
        self.sets.retain(|_, members| !members.is_empty());
    }

    pub fn apply(&mut self, command: &str) -> Reply {
        let (words, now) = (command.split(' ').collect::<Vec<_>>(), self.now);
        let after = |amount: &str, unit: i64| Some(now + amount.parse::<i64>().unwrap() * unit);
        let reply = match words[..] {
            ["SADD", key, ref members @ ..] => self.add(key, members, None, false),
            ["SADDEX", key, "KEEPTTL", seconds, ref members @ ..] => {
                self.add(key, members, after(seconds, 1000), false)
            }
            ["SADDEX", key, seconds, ref members @ ..] => {
                self.add(key, members, after(seconds, 1000), true)
            }
            ["SREM", key, ref members @ ..] => {
                count(members.iter().filter(|it| self.entry(key).remove(**it).is_some()).count())
            }
            ["SCARD", key] => count(self.names(key).len()),
            ["SMEMBERS", key] | ["SRANDMEMBER", key, _] => set(self.names(key)),
            ["SMISMEMBER", key, ref members @ ..] => {
                array(members.iter().map(|it| i64::from(self.entry(key).contains_key(*it))))
            }
            ["SMOVE", from, to, member] => {
                let moved = self.entry(from).remove(member);
                count(moved.map(|deadline| self.add(to, &[member], deadline, false)).iter().count())
            }
            [name @ ("SINTER" | "SUNION" | "SDIFF"), ref keys @ ..] => {
                set(self.combine(name, keys))
            }
            [name @ ("SINTERCARD" | "SUNIONCARD" | "SDIFFCARD"), _, ref keys @ ..] => {
                count(self.combine(name, keys).len())
            }
            ["SQUERY", _, ref keys @ .., text] => set(self.evaluate(text, keys)),
            ["SQUERYCARD", _, ref keys @ .., text] => count(self.evaluate(text, keys).len()),
            ["SQUERYSTORE", to, _, ref keys @ .., text] => {
                self.store(to, self.evaluate(text, keys))
            }
            [name, to, ref keys @ ..] if name.ends_with("STORE") => {
                self.store(to, self.combine(name, keys))
            }
            ["SPEXPIRE", key, millis, condition, "MEMBERS", _, ref members @ ..] => {
                array(members.iter().map(|&member| {
                    let (new, set) = (after(millis, 1).unwrap(), self.entry(key));
                    let Some(&old) = set.get(member) else { return -2 };
                    let applies = match condition {
                        "NX" => old.is_none(),
                        "XX" => old.is_some(),
                        "GT" => old.is_some_and(|old| new > old),
                        _ => old.is_none_or(|old| new < old),
                    };
                    match applies {
                        false => 0,
                        true if new <= now => set.remove(member).map_or(0, |_| 2),
                        true => set.insert(member.into(), Some(new)).map_or(0, |_| 1),
                    }
                }))
            }
            ["SPTTL", key, "MEMBERS", _, ref members @ ..] => {
                array(members.iter().map(|it| {
                    self.entry(key).get(*it).map_or(-2, |at| at.map_or(-1, |at| at - now))
                }))
            }
            ["SPERSIST", key, "MEMBERS", _, ref members @ ..] => array(members.iter().map(|it| {
                self.entry(key).get_mut(*it).map_or(-2, |at| at.take().map_or(-1, |_| 1))
            })),
            ["DEL", ref keys @ ..] => {
                count(keys.iter().filter(|key| self.sets.remove(**key).is_some()).count())
            }
            ["EXISTS", ref keys @ ..] => {
                count(keys.iter().filter(|key| self.sets.contains_key(**key)).count())
            }
            ["DBSIZE"] => count(self.sets.len()),
            ["RENAME", from, to] => {
                self.sets.remove(from).map_or(error("ERR no such key"), |members| {
                    *self.entry(to) = members;
                    OK
                })
            }
            ["COPY", from, to, "REPLACE"] if from == to => error("ERR source and destination"),
            ["COPY", from, to, "REPLACE"] => {
                count(self.sets.get(from).cloned().map(|it| *self.entry(to) = it).iter().count())
            }
            _ => panic!("the model does not know {command}"),
        };
        self.sets.retain(|_, members| !members.is_empty());
        reply
    }
}

fn expression(rng: &mut StdRng, depth: u32) -> String {
    match rng.random_range(0..if depth == 0 { 1 } else { 5 }) {
        0 => format!("${}", rng.random_range(1..4)),
        1 => format!("({})", expression(rng, depth - 1)),
        _ => format!(
            "{}{}{}",
            expression(rng, depth - 1),
            ["-", "&", "^", "|"].choose(rng).unwrap(),
            expression(rng, depth - 1)
        ),
    }
}

/// A command for `Model::apply`. Members are drawn from about `universe` of each kind.
pub fn random_command(rng: &mut StdRng, universe: i64) -> String {
    let [a, b, c, d] = [(); 4].map(|()| *["a", "b", "c", "d"].choose(rng).unwrap());
    let (count, kinds) =
        (*[1, 2, 5, universe / 2].choose(rng).unwrap(), if a < "c" { 1 } else { 6 });
    let member =
        |rng: &mut StdRng| match (rng.random_range(0..universe), rng.random_range(0..kinds)) {
            (n, 0 | 1) => n.to_string(),
            (n, 2) => n.wrapping_mul(0x1E37_79B9_7F4A_7C15).to_string(),
            // Mostly a pattern in one key, and in the other also hex and plain text.
            (n, 3) if a == "d" => format!("ab{n:030x}"),
            (n, 4) if a == "d" => format!("m{n}:"),
            (n, _) => format!("m{n}"),
        };
    let members = (0..count).map(|_| member(rng)).collect::<Vec<_>>().join(" ");
    let (operator, text) = (["SINTER", "SUNION", "SDIFF"].choose(rng).unwrap(), expression(rng, 3));
    let (seconds, condition) =
        (rng.random_range(1..4), ["NX", "XX", "GT", "LT"].choose(rng).unwrap());
    match rng.random_range(0..26) {
        0..4 => format!("SADD {a} {members}"),
        4 | 5 => format!("SADDEX {a} {seconds} {members}"),
        6 => format!("SADDEX {a} KEEPTTL {seconds} {members}"),
        7 | 8 => format!("SREM {a} {members}"),
        9 => format!("SMOVE {a} {b} {}", member(rng)),
        10 => format!(
            "SPEXPIRE {a} {} {condition} MEMBERS {count} {members}",
            rng.random_range(0..6) * 500
        ),
        11 => format!("SPERSIST {a} MEMBERS {count} {members}"),
        12 => format!("{operator}STORE {d} {a} {b}"),
        13 => format!("SQUERYSTORE {d} 3 {a} {b} {c} {text}"),
        14 => [format!("DEL {a} {b}"), format!("RENAME {a} {b}"), format!("COPY {a} {b} REPLACE")]
            .choose(rng)
            .unwrap()
            .clone(),
        15 | 16 => format!("SPTTL {a} MEMBERS {count} {members}"),
        17 => format!("SCARD {a}"),
        18 => format!("SMEMBERS {a}"),
        19 => format!("SRANDMEMBER {a} 1000000"),
        20 => format!("SMISMEMBER {a} {members}"),
        21 => format!("{operator} {a} {b} {c}"),
        22 => format!("{operator}CARD 2 {a} {b}"),
        23 => format!("SQUERY 3 {a} {b} {c} {text}"),
        24 => format!("SQUERYCARD 3 {a} {b} {c} {text}"),
        _ => [format!("EXISTS {a} {b}"), "DBSIZE".into()].choose(rng).unwrap().clone(),
    }
}

#[test]
fn every_layout_and_every_move_between_them_matches_the_model() {
    let mut layouts = BTreeSet::new();
    for (seed, (universe, steps)) in
        [(8, 4000), (150, 2000), (1200, 600), (20_000, 150)].into_iter().enumerate()
    {
        let (server, mut rng) =
            (Server::with_manual_clock(&[]), StdRng::seed_from_u64(seed as u64));
        let (mut redis, mut model) = (server.connect(), Model::default());
        let dense =
            (0..universe / 2).fold("SADD a".to_owned(), |command, n| format!("{command} {n}"));
        redis.expect(&dense, model.apply(&dense));
        for _ in 0..steps {
            if rng.random_ratio(1, 10) {
                let millis = rng.random_range(0..3) * 500 + rng.random_range(0..2);
                server.clock.advance(millis as u64);
                model.advance(millis);
            }
            let command = random_command(&mut rng, universe);
            redis.expect(&command, model.apply(&command));
            let layout =
                redis.run(&format!("DEBUG OBJECT {}", ["a", "c"].choose(&mut rng).unwrap())).text();
            layouts.extend(
                layout
                    .split(' ')
                    .filter(|field| !field.ends_with(":0"))
                    .map(|field| field.trim_end_matches(char::is_numeric).to_owned()),
            );
        }
    }
    for layout in [
        "layout:intset",
        "layout:packed",
        "bitmap_segments:",
        "array_segments:",
        "string_segments:",
        "deadlines:",
    ] {
        assert!(layouts.contains(layout), "{layout} never came up");
    }
}
