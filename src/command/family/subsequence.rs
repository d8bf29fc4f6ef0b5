//! `LCS`: the longest sequence of bytes that two strings both have in order.

use super::prelude::*;
use super::substrings::string_of;
use crate::bits::Bits;
use crate::keyspace::Value;
use crate::resp::Output;
use crate::set::stop_if_cancelled;

commands! {
    /// Gives the longest common subsequence of two strings, its length, or where it lies in each.
    "lcs" "key1 key2 [LEN] [IDX] [MINMATCHLEN length] [WITHMATCHLEN]", -3,
        READ | BUILDS, FirstTwo => direct!(lcs), cost lcs_cost;
}

/// Nanoseconds for a pair of bytes.
const PAIR_COST: usize = 2;
/// Redis takes this many bytes for a pair, and refuses a table past `proto-max-bulk-len`.
const PAIR_BYTES: usize = 4;

/// Bytes that follow each other in both strings.
struct Run {
    first_start: usize,
    second_start: usize,
    len: usize,
}

/// For each pair of prefixes, one bit: whether shortening the first keeps more than the second.
fn choices(first: &[u8], second: &[u8]) -> Vec<u64> {
    let mut bits = vec![0; (first.len() * second.len()).div_ceil(64)];
    let mut lengths = vec![0u32; if first.is_empty() { 0 } else { second.len() }];
    let mut pair = 0;
    for own in first {
        stop_if_cancelled();
        let (mut diagonal, mut left) = (0, 0);
        for (other, length) in second.iter().zip(&mut lengths) {
            let above = *length;
            bits[pair / 64] |= u64::from(above > left) << (pair % 64);
            *length = if own == other { diagonal + 1 } else { above.max(left) };
            (diagonal, left) = (above, *length);
            pair += 1;
        }
    }
    bits
}

/// The last comes first.
fn common_runs(first: &[u8], second: &[u8]) -> Vec<Run> {
    let bits = choices(first, second);
    let mut runs: Vec<Run> = Vec::new();
    let (mut first_end, mut second_end) = (first.len(), second.len());
    while first_end > 0 && second_end > 0 {
        let (first_start, second_start) = (first_end - 1, second_end - 1);
        let pair = first_start * second.len() + second_start;
        if first[first_start] == second[second_start] {
            let following =
                runs.pop_if(|run| (run.first_start, run.second_start) == (first_end, second_end));
            runs.push(Run { first_start, second_start, len: following.map_or(0, |it| it.len) + 1 });
            (first_end, second_end) = (first_start, second_start);
        } else if bits[pair / 64] >> (pair % 64) & 1 == 1 {
            first_end = first_start;
        } else {
            second_end = second_start;
        }
    }
    runs
}

#[derive(Default)]
struct Options {
    wants_length: bool,
    wants_indexes: bool,
    shortest_run: i64,
    wants_run_lengths: bool,
}

impl Options {
    fn parse(mut input: Input) -> Result<Self> {
        let mut options = Self::default();
        while !input.is_empty() {
            if input.keyword("len") {
                options.wants_length = true;
            } else if input.keyword("idx") {
                options.wants_indexes = true;
            } else if input.keyword("withmatchlen") {
                options.wants_run_lengths = true;
            } else {
                options.shortest_run =
                    integer(input.option("minmatchlen").ok_or(CommandError::Syntax)?)?;
            }
        }
        if options.wants_length && options.wants_indexes {
            return Err(CommandError::LengthAndIndexes);
        }
        Ok(options)
    }

    fn write_runs(&self, mut runs: Vec<Run>, out: &mut Output) {
        runs.retain(|run| run.len as i64 >= self.shortest_run);
        out.array(runs.len());
        for run in runs {
            out.array(2 + usize::from(self.wants_run_lengths));
            for start in [run.first_start, run.second_start] {
                vec![start, start + run.len - 1].write(out);
            }
            if self.wants_run_lengths {
                run.len.write(out);
            }
        }
    }
}

/// A missing key is an empty string.
fn text_of(value: Option<&Value>) -> Result<Bits<'_>> {
    string_of(value).or(Err(CommandError::NotStrings))
}

fn pairs(texts: [Bits; 2]) -> usize {
    let [first, second] = texts.map(|text| text.len() + 1);
    first.saturating_mul(second)
}

fn lcs_cost(keys: &Locked, args: Args) -> usize {
    let texts = [0, 1].map(|index| text_of(keys.peek_first(args.from(index))));
    let [Ok(first), Ok(second)] = texts else { return 0 };
    pairs([first, second]).min(u32::MAX as usize) * PAIR_COST
}

fn lcs(call: &mut Call, (first, second, options): (Key, Key, Input)) -> Result<()> {
    let (first, second) = (call.keys.get(first), call.keys.get(second));
    let (first, second) = (text_of(first)?, text_of(second)?);
    let options = Options::parse(options)?;
    if pairs([first, second]) > call.session.config.proto_max_bulk_len / PAIR_BYTES {
        return Err(CommandError::SubsequenceTooLarge);
    }
    let runs = first.with_bytes(|first| second.with_bytes(|second| common_runs(first, second)));
    let (length, out) = (runs.iter().map(|run| run.len).sum::<usize>(), &mut *call.out);
    if options.wants_indexes {
        out.map(2);
        out.bulk("matches");
        options.write_runs(runs, out);
        out.bulk("len");
        length.write(out);
    } else if options.wants_length {
        length.write(out);
    } else {
        let mut common = Vec::with_capacity(length);
        first.with_bytes(|first| {
            runs.iter().rev().for_each(|run| common.extend(&first[run.first_start..][..run.len]));
        });
        out.bulk(common);
    }
    Ok(())
}
