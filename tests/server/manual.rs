//! The manual says what the server does.

use redis_set::config::SETTINGS;
use redis_set::{Clock, Config};

use crate::harness::*;

fn read(page: &str) -> String {
    std::fs::read_to_string(format!("{}/{page}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

pub fn code_blocks(page: &str) -> Vec<String> {
    read(page)
        .split("```")
        .skip(1)
        .step_by(2)
        .map(|block| block.split_once('\n').unwrap().1.into())
        .collect()
}

/// The lines that `redis-cli` prints, without their numbers. Those of a set are in order of their text.
fn printed(reply: Reply, keeps_order: bool) -> Vec<String> {
    match reply {
        Reply::Int(value) => vec![format!("(integer) {value}")],
        Reply::Status(text) => vec![text.into()],
        Reply::Bulk(_) => vec![format!("{reply:?}")],
        Reply::Array(items) if items.is_empty() => vec!["(empty array)".into()],
        reply if keeps_order => {
            reply.items().into_iter().flat_map(|it| printed(it, true)).collect()
        }
        reply => reply.sorted().items().into_iter().flat_map(|it| printed(it, false)).collect(),
    }
}

fn unnumbered(line: &str) -> String {
    match line.trim_start().split_once(") ").filter(|it| it.0.parse::<u8>().is_ok()) {
        Some((_, rest)) => unnumbered(rest),
        None => line.into(),
    }
}

/// Runs each `> command` of a page, and compares the reply. `# N seconds later` moves the clock,
/// or without one ends the example.
pub fn run_examples(page: &str, redis: &mut Client, clock: Option<&Clock>) -> usize {
    let mut count = 0;
    for block in code_blocks(page).iter().filter(|block| block.starts_with("> ")) {
        for step in format!("\n{block}").split("\n> ").skip(1) {
            let (command, rest) = step.split_once('\n').unwrap();
            let (notes, lines): (Vec<_>, Vec<_>) =
                rest.lines().partition(|line| line.starts_with('#'));
            let keeps_order =
                ["SOVERLAP", "STALLY", "SCAN", " ASC "].iter().any(|word| command.contains(word));
            let (mut shown, got) = (
                lines.into_iter().map(unnumbered).collect::<Vec<_>>(),
                printed(redis.run(command), keeps_order),
            );
            if !keeps_order {
                shown.sort();
            }
            if command.starts_with("SRANDMEMBER") || command.contains(" RANDOM ") {
                let everyone = printed(
                    redis.run(&format!("{} 1000", command.rsplit_once(' ').unwrap().0)),
                    false,
                );
                assert!(
                    shown.len() == got.len()
                        && shown.iter().chain(&got).all(|it| everyone.contains(it)),
                    "{command}"
                );
            } else {
                assert_eq!(got, shown, "{command}");
            }
            let waits = notes.iter().filter_map(|note| {
                note.strip_prefix("# ")?.strip_suffix(" seconds later")?.parse::<u64>().ok()
            });
            count += 1;
            match (waits.sum::<u64>(), clock) {
                (0, _) => {}
                (seconds, Some(clock)) => clock.advance(seconds * 1000),
                (_, None) => break,
            }
        }
    }
    count
}

#[test]
fn every_example_gets_the_reply_that_is_shown() {
    for (page, least) in [("docs/recipes.md", 20), ("README.md", 2)] {
        let server = Server::with_manual_clock(&[]);
        assert!(run_examples(page, &mut server.connect(), Some(&server.clock)) > least);
    }
}

#[test]
fn the_commands_page_names_every_command() {
    let page = read("docs/commands.md");
    let words: Vec<_> =
        page.split(|letter: char| !letter.is_ascii_uppercase() && !"-_".contains(letter)).collect();
    for name in connect().run("COMMAND LIST").texts().iter().map(|name| name.to_uppercase()) {
        assert!(name.split('|').all(|word| words.contains(&word)), "{name}");
    }
}

#[test]
fn the_shipped_file_shows_every_setting_at_its_default_but_turns_the_log_on() {
    let (text, defaults) =
        (read("redis-set.conf"), Config::default().with("appendonly", "yes").unwrap());
    let shipped =
        Config::from_file(concat!(env!("CARGO_MANIFEST_DIR"), "/redis-set.conf")).unwrap();
    for setting in SETTINGS {
        assert_eq!((setting.get)(&shipped), (setting.get)(&defaults), "{}", setting.name);
        assert!(
            text.lines().any(|line| line
                .trim_start_matches("# ")
                .starts_with(&format!("{} ", setting.name))),
            "{}",
            setting.name
        );
    }
}
