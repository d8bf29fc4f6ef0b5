//! `LATENCY`: the spikes of each event, and the histogram of each command's times.

use std::fmt::Write;

use hdrhistogram::Histogram;

use super::prelude::*;
use crate::command::call::Report;
use crate::command::table::Command;
use crate::latency::{Event, History, unix_seconds};
use crate::node::Node;

commands! {
    /// Shows what has taken long.
    "latency" "", -2, FAMILY, None => direct!(help, "latency");
    /// Lists each event with the time of its last spike, that one's milliseconds and the worst.
    "latency|latest" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(latest);
    /// Lists the spikes of an event, oldest first.
    "latency|history" "event", 3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(history);
    /// Draws the spikes of an event.
    "latency|graph" "event", 3, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(graph);
    /// Says what the spikes mean, and what may help.
    "latency|doctor" "", 2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(doctor);
    /// Forgets the spikes of these events, or of all, and counts the events.
    "latency|reset" "[event...]", -2, ADMIN | ANYTIME | NO_SCRIPT, None => direct!(reset);
    /// Counts the calls of these commands, or of all, that took up to 1, 2, 4, ... microseconds.
    "latency|histogram" "[command-name...]", -2,
        ADMIN | ANYTIME | NO_SCRIPT, None => direct!(histogram);
    /// Lists the subcommands.
    "latency|help" "", 2, ANYTIME, None => direct!(help, "latency");
}

const GRAPH_ROWS: u64 = 4;
const GRAPH_COLUMNS: usize = 80;
/// Nanoseconds.
const FIRST_BUCKET: u64 = 1024;

fn history_of(call: &Call, name: &[u8]) -> Option<(Event, History)> {
    call.node.keyspace.spikes.all().into_iter().find(|(event, _)| event.name().as_bytes() == name)
}

fn latest(call: &mut Call, (): ()) -> Result<()> {
    let events = call.node.keyspace.spikes.all();
    call.out.array(events.len());
    for (event, History { samples, worst_millis }) in events {
        let last = samples[samples.len() - 1];
        call.out.array(4);
        call.out.bulk(event.name());
        for number in [last.unix_seconds, last.millis, worst_millis] {
            call.out.int(number as i64);
        }
    }
    Ok(())
}

fn history(call: &mut Call, name: &[u8]) -> Result<Vec<Vec<i64>>> {
    let samples = history_of(call, name).into_iter().flat_map(|(_, history)| history.samples);
    Ok(samples.map(|it| vec![it.unix_seconds as i64, it.millis as i64]).collect())
}

fn age(unix_then: u64) -> String {
    let seconds = unix_seconds().saturating_sub(unix_then);
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (length, unit) = units.into_iter().find(|it| seconds >= it.0).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / length)
}

/// A column for each spike, with its age written downwards below it.
fn graph(call: &mut Call, name: &[u8]) -> Result<Verbatim> {
    let (event, History { samples, worst_millis }) =
        history_of(call, name).ok_or_else(|| CommandError::NoSamples(Echo::of(name)))?;
    let millis = || samples.iter().map(|sample| sample.millis);
    let (low, high) = (millis().min().unwrap_or(0), millis().max().unwrap_or(0));
    let mut text = format!(
        "{} - high {high} ms, low {low} ms (all time high {worst_millis} ms)\n{}\n",
        event.name(),
        "-".repeat(GRAPH_COLUMNS)
    );
    for part in Vec::from(samples).chunks(GRAPH_COLUMNS) {
        let height = |millis: u64| (millis - low) * (GRAPH_ROWS - 1) / (high - low).max(1);
        for row in (0..GRAPH_ROWS).rev() {
            text.extend(part.iter().map(|it| if height(it.millis) >= row { '#' } else { ' ' }));
            text.push('\n');
        }
        let ages: Vec<String> = part.iter().map(|sample| age(sample.unix_seconds)).collect();
        for place in 0..ages.iter().map(String::len).max().unwrap_or(0) {
            text.push('\n');
            text.extend(ages.iter().map(|age| age.chars().nth(place).unwrap_or(' ')));
        }
        text.push('\n');
    }
    Ok(Verbatim(text))
}

fn advice(event: Event) -> &'static str {
    match event {
        Event::Command => {
            "SLOWLOG GET lists the commands, SQUERYEXPLAIN shows what a query costs, and query-timeout ends long ones."
        }
        Event::FastCommand => {
            "Either these had very many arguments, which SLOWLOG GET shows, or the machine is short of processors or swaps."
        }
        Event::Wait => {
            "Requests waited for heavy work or for memory. INFO heavy says for what, and SLOWLOG GET who."
        }
        Event::LogWrite => "The disk is slow to take the log, and writers wait for that.",
        Event::LogSync => {
            "The disk is slow to sync the log. Writers wait for that only with appendfsync always, or in WAITAOF."
        }
        Event::Expiry => "Much has expired at once. Spread the deadlines.",
        Event::Eviction => "The server is at maxmemory. Raise it, or give keys lifetimes.",
        Event::Freeze => "Every client waited while a snapshot took its view. Save less often.",
    }
}

fn doctor(call: &mut Call, (): ()) -> Result<Verbatim> {
    let (events, threshold) =
        (call.node.keyspace.spikes.all(), call.session.config.latency_threshold);
    let mut text = match threshold {
        0 => "Monitoring is off. To turn it on: CONFIG SET latency-monitor-threshold 100\n".into(),
        _ if events.is_empty() => format!("Nothing has taken {threshold} ms or longer.\n"),
        _ => String::new(),
    };
    for (event, History { samples, worst_millis }) in events {
        let (name, count) = (event.name(), samples.len());
        let mean = samples.iter().map(|sample| sample.millis).sum::<u64>() / count as u64;
        let last = age(samples[count - 1].unix_seconds);
        _ = writeln!(
            text,
            "{name}: {count} latency spikes, of {mean} ms on average and {worst_millis} ms at worst, \
             the last {last} ago.\n  {}",
            advice(event)
        );
    }
    Ok(Verbatim(text))
}

fn reset(call: &mut Call, names: Args) -> Result<usize> {
    let is_named = |event: Event| names.clone().any(|name| name == event.name().as_bytes());
    Ok(call.node.keyspace.spikes.forget(|event| names.is_empty() || is_named(event)))
}

/// Each bound at which the count grows, in microseconds, with the calls up to it.
fn buckets(times: &Histogram<u64>) -> Vec<(u64, u64)> {
    let (mut buckets, mut counted, mut bound) = (Vec::new(), 0, FIRST_BUCKET);
    while counted < times.len() {
        let calls = times.count_between(0, bound - 1);
        if calls > counted {
            // Redis's bounds, which are rounded up to the grain of its histogram.
            buckets.push(((bound + bound / 128) / 1000, calls));
        }
        (counted, bound) = (calls, bound * 2);
    }
    buckets
}

fn histogram(call: &mut Call, names: Args) -> Result<()> {
    let is_wanted = |command: &&Command| {
        let family = command.name.split('|').next().unwrap_or_default();
        let is_its = |name: &[u8]| {
            [family, command.name].iter().any(|it| name.eq_ignore_ascii_case(it.as_bytes()))
        };
        names.is_empty() || names.clone().any(is_its)
    };
    let timed = |command: &Command| Some((command.name, call.node.stats.times_of(command.index)?));
    let all: Vec<_> = call.catalog.all().iter().filter(is_wanted).filter_map(timed).collect();
    let out = &mut *call.out;
    out.map(all.len());
    for (name, times) in all {
        out.bulk(name);
        out.map(2);
        out.bulk("calls");
        out.int(times.len() as i64);
        out.bulk("histogram_usec");
        let buckets = buckets(&times);
        out.map(buckets.len());
        for (micros, calls) in buckets {
            out.int(micros as i64);
            out.int(calls as i64);
        }
    }
    Ok(())
}

/// `INFO latencystats`.
pub fn report(node: &Node, report: &mut Report) {
    let config = node.settings.get();
    if !config.tracks_latency {
        return;
    }
    for command in report.catalog.all() {
        let Some(times) = node.stats.times_of(command.index) else { continue };
        let shown = |&percentile: &f64| {
            format!("p{percentile}={:.3}", times.value_at_percentile(percentile) as f64 / 1000.0)
        };
        let all: Vec<String> = config.percentiles.iter().map(shown).collect();
        report.field(format!("latency_percentiles_usec_{}", command.name), all.join(","));
    }
}
