//! The longest that one client waits while another does something huge.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use crate::Options;
use crate::client::Pipeline;
use crate::data::{self, Kind};
use crate::report::{Figures, Unit, median};
use crate::server::{Contender, Cores, Server, until};

const RUNS: usize = 3;

/// The longest round trip of a client that keeps adding to `key` while `work` runs.
pub fn longest_wait(server: &Server, key: &str, work: impl FnOnce()) -> f64 {
    let (done, mut client) = (AtomicBool::new(false), server.connect());
    let add = || {
        let mut longest: f64 = 0.0;
        for n in (1 << 40..).take_while(|_| !done.load(Ordering::Relaxed)) {
            let (seconds, _) =
                client.time(&Pipeline::of([format!("SADD {key} {}", data::string(n))]));
            longest = longest.max(seconds);
        }
        longest
    };
    std::thread::scope(|scope| {
        let adder = scope.spawn(add);
        std::thread::sleep(Duration::from_millis(20));
        work();
        done.store(true, Ordering::Relaxed);
        adder.join().expect("the client finishes")
    })
}

pub fn suite(options: &Options, contender: &Contender, figures: &mut Figures) {
    let (server, count) = (contender.start(Cores::All, &[]), options.scaled(2_000_000));
    let mut client = server.connect();
    client.load(&["SADD", "a"], Kind::Strings.members(0, count));
    client.load(&["SADD", "b"], Kind::Strings.members(1, count));
    let mut run = |_| {
        longest_wait(&server, "a", || {
            ["SUNIONSTORE out a b", "SINTERCARD 2 a b", "DEL out"]
                .iter()
                .for_each(|it| _ = client.run(it));
            // Freeing may go on in the background.
            std::thread::sleep(Duration::from_millis(50));
        })
    };
    let wait = median((0..RUNS).map(&mut run).collect());
    figures
        .add("Longest wait beside algebra on 2M strings, all cores", Unit::Seconds, wait)
        .is_headline = true;
    if contender.is_ours {
        let mut at_once = Pipeline::of(["MULTI"]);
        at_once.extend(&["SADDEX", "online", "2"], Kind::Strings.members(0, count / 2));
        at_once.push(&[b"EXEC"]);
        client.send(&at_once);
        let is_reclaimed = || {
            std::thread::sleep(Duration::from_millis(50));
            client.info("expired_subkeys") == (count / 2).to_string()
        };
        let wait = longest_wait(&server, "other", || _ = until(is_reclaimed));
        figures.add("Longest wait while 1M members expire at once, all cores", Unit::Seconds, wait);
    }
}
