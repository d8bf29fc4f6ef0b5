//! The clients of a storm. Each runs until it is told to stop, or its server is gone.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use std::time::{Duration, Instant};

use super::history::{Event, Step};
use crate::harness::*;
use crate::model::random_command;

/// Keys whose whole history is checked.
pub const WITNESSED: usize = 3;

/// A client that gets no reply for this long has met a hang.
const PATIENCE: Duration = Duration::from_secs(20);

pub fn connect(server: SocketAddr) -> io::Result<Client> {
    let client = Client::try_connect(server)?;
    client.socket.get_ref().set_read_timeout(Some(PATIENCE))?;
    client.socket.get_ref().set_write_timeout(Some(PATIENCE))?;
    Ok(client)
}

pub fn assert_no_hang(error: &io::Error) {
    let is_timeout = matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut);
    assert!(!is_timeout, "a client made no progress");
}

pub struct Scene {
    pub primary: SocketAddr,
    pub replica: SocketAddr,
    pub is_over: AtomicBool,
    /// The primary is about to end on purpose, and its clients with it.
    pub is_ending: AtomicBool,
    pub started: Instant,
    /// The connection that each witness has now.
    pub witness_ids: [AtomicI64; 3],
    /// When each `CLIENT KILL` was answered. Held until it is.
    pub kills: Mutex<HashMap<i64, i64>>,
}

impl Scene {
    pub fn now(&self) -> i64 {
        self.started.elapsed().as_nanos() as i64
    }

    /// Takes what a client has come to. Only the primary's planned end may cut it off.
    pub fn judge(&self, client: &str, outcome: io::Result<()>) {
        if let Err(error) = outcome {
            assert_no_hang(&error);
            assert!(self.is_ending.load(Ordering::SeqCst), "{client} was cut off: {error}");
        }
    }

    fn goes_on(&self) -> bool {
        !self.is_over.load(Ordering::SeqCst)
    }
}

/// It reads only, so that Redis as a replica is spared it.
pub fn slow() -> String {
    format!("SQUERYCARD 2 big1 big2 {}", ["($1|$2)"; 9].join("^"))
}

fn command(key: usize, step: Step) -> String {
    match step {
        Step::Add(member) => format!("SADD w{key} {member}"),
        Step::Remove(member) => format!("SREM w{key} {member}"),
        Step::Has(member) => format!("SISMEMBER w{key} {member}"),
        Step::Count => format!("SCARD w{key}"),
        Step::Restore => format!("SQUERYSTORE w{key} 3 w{key} x y ($1|$2)^($2|$3)^($3-$2)"),
        Step::Delete => format!("DEL w{key}"),
        Step::List => format!("SMEMBERS w{key}"),
    }
}

fn number(reply: Reply) -> i64 {
    match reply {
        Reply::Int(number) => number,
        members => members.texts().iter().map(|it| 1 << it.parse::<u8>().unwrap()).sum(),
    }
}

pub fn list(scene: &Scene, redis: &mut Client, key: usize) -> Event {
    let called = scene.now();
    let replies = Some(vec![number(redis.run(&command(key, Step::List)))]);
    let text = "the last listing".into();
    Event { key, steps: vec![Step::List], replies, called, returned: scene.now(), text }
}

/// Uses the witnessed keys, and notes everything that it sees.
pub fn witness(scene: &Scene, index: usize, mut rng: StdRng) -> Vec<Event> {
    let mut events = Vec::new();
    while scene.goes_on() {
        let Ok(mut redis) = connect(scene.primary) else { break };
        let Ok(Reply::Int(id)) = redis.try_run("CLIENT ID") else { continue };
        scene.witness_ids[index].store(id, Ordering::SeqCst);
        while scene.goes_on() {
            let (mut event, is_connected) = act(scene, &mut redis, &mut rng);
            if !is_connected && let Some(event) = &mut event {
                event.returned = *scene.kills.lock().unwrap().get(&id).unwrap_or(&event.returned);
            }
            events.extend(event.filter(|event| event.called < event.returned));
            if !is_connected {
                break;
            }
        }
    }
    events
}

/// Returns the event unless it was refused, and whether the connection is still there.
fn act(scene: &Scene, redis: &mut Client, rng: &mut StdRng) -> (Option<Event>, bool) {
    let key = rng.random_range(0..WITNESSED);
    let length = *[1, 1, 1, 2, 3].choose(rng).unwrap();
    let step = |_| {
        let member = rng.random_range(0..4);
        let (add, remove) = (Step::Add(member), Step::Remove(member));
        let steps = [
            add,
            add,
            add,
            remove,
            remove,
            Step::Has(member),
            Step::Count,
            Step::List,
            Step::List,
            Step::Restore,
            Step::Delete,
        ];
        *steps.choose(rng).unwrap()
    };
    let steps: Vec<Step> = (0..length).map(step).collect();
    let mut commands: Vec<String> = steps.iter().map(|&step| command(key, step)).collect();
    if rng.random_ratio(1, 4) {
        let declared = if rng.random() { format!("1 w{key}") } else { "0".into() };
        let pause =
            ["", "", "for i = 1, 1e4 do end", "redis.call([[dbsize]])"].choose(rng).unwrap();
        let script = format!("local reply = redis.call(unpack(ARGV)) {pause} return reply");
        commands[0] = format!("EVAL '{script}' {declared} {}", commands[0]);
    }
    if length > 1 {
        commands.extend(rng.random_ratio(1, 12).then(slow));
        commands.insert(0, "MULTI".into());
        commands.push("EXEC".into());
    }
    let called = scene.now();
    let outcome = redis.try_pipeline(&commands).map(|mut replies| replies.pop().unwrap());
    let is_connected = outcome.is_ok();
    let text = format!("{} -> {outcome:?}", commands.join("; "));
    let replies = match outcome {
        Err(error) => {
            assert_no_hang(&error);
            None
        }
        Ok(reply) if reply.satisfies(&error("MISCONF")) => None,
        Ok(reply) if reply.satisfies(&error("OOM")) || reply.satisfies(&error("EXECABORT")) => {
            return (None, true);
        }
        // A script in a transaction is refused by itself, after other steps may have run.
        Ok(Reply::Array(mut replies)) if length > 1 && replies[0].is_error() => {
            let replies = replies.drain(1..length).map(number).collect();
            let (steps, replies) = (steps[1..].to_vec(), Some(replies));
            return (
                Some(Event { key, steps, replies, called, returned: scene.now(), text }),
                true,
            );
        }
        Ok(reply) if length > 1 => {
            Some(reply.items().into_iter().take(length).map(number).collect())
        }
        Ok(reply) => Some(vec![number(reply)]),
    };
    let event = Event { key, steps, replies, called, returned: scene.now(), text };
    if event.replies.is_none() {
        std::thread::sleep(Duration::from_millis(2));
    }
    (Some(event), is_connected)
}

/// Beside the model's commands. `#` is a digit. Lifetimes are over at once, or outlast the test.
const OTHERS: &str = "
    SPOP a; SPOP b 4; SRANDMEMBER c -3; SSCAN big1 0 MATCH *#*; SUNION x y a; SINTERCARD 2 big1 big2;
    SUNIONSTORE large# big1 big2; COPY big1 large# REPLACE; SPOP large# 1100; SREM large# m#1: m#2:;
    DEL large#; DEL large#; DEL large# large#; UNLINK large# large#; SQUERYSTORE c 3 x y a $1&$2^$3;
    SQUERY 2 x large# $1|$2 RANDOM 5;     SADD large# n## m###; SREM big2 n##; SADD big2 n##; SDIFFSTORE large# large# x; SSCAN large# 0 COUNT 99;
    SQUERYSTORE c 3 x y a atleast(2,$1..$3); SQUERYSTORE d 2 a b any($1,$2) BETWEEN # 3#; SOVERLAP 3 x big1 y $1;
    SQUERY 2 big1 a $1|$2 DESC AFTER m#1: LIMIT 9; SQUERYSCAN 2 big1 large# $1-$2 0;
    EVAL 'return redis.call([[simport]], KEYS[1], [[roaring32]], redis.call([[squery]], 1, KEYS[2], [[$1]], [[between]], 0, 9#, [[as]], [[roaring32]]))' 2 b a;
    STALLY 4 big1 big2 x a WITHOUT $4 TOP #1; STALLY 3 ids1 ids2 b MIN 2 TOP 9; SOVERLAP 4 x y big1 c $1 TOP 2 BY JACCARD;
    SQUERYSTORE c 2 big1 x $1|$2 RANDOM 1## EX 9000; SQUERYSTORE d 2 x y $1|$2 BUCKET 0 # OF 20; SQUERYSTORE e 2 x a $1-$2 EX 9000;
    SQUERYCARD 2 big1 x $1|$2 AMONG 2 m## m#:; SCAN 0 CONTAINS m# COUNT 99; CONFIG SET notify-keyspace-events ASTIV;
    SQUERYEXPLAIN 3 big1 x ids1 $1-$2|$3; CONFIG SET latency-monitor-threshold #; LATENCY DOCTOR; LATENCY HISTOGRAM; INFO all;
    CONFIG SET query-timeout 6#000; SLOWLOG GET;
    SADDEX timed 9000 t# u#; SPEXPIRE timed 2# MEMBERS 1 t#;
    SPERSIST timed MEMBERS 1 u#; SUNIONSTORE d timed a; COPY timed e REPLACE; SMOVE timed f u#;
    SET text# v PX 2#; SET text# # EX 9000; INCR text#; GETEX text# PERSIST; MSET text# a text# b;
    GETDEL text#; PEXPIRE f 2#; RENAME e f; COPY a a DB 1; MOVE d 2; SWAPDB 1 2; SCAN 0 MATCH *#;
    KEYS t*; DBSIZE; RANDOMKEY; INFO; PUBLISH other #; MEMORY USAGE large#; DUMP timed; CLIENT LIST;
    APPEND text# #; SETRANGE text# # x; INCRBYFLOAT text# 0.#; MSETEX 2 text# a text# # EX 9000; DELEX text# IFEQ a;
    INCREX text# BYINT # UBOUND 20 SATURATE EX 9000 ENX; DELIFEQ text# a; LCS text# text# IDX; MEMORY STATS;
    SETBIT bits# 1##### 1; SETBIT bits# 1### 0; GETBIT bits# 1#; BITCOUNT bits# # -1# BIT; BITPOS bits# 0 #;
    BITOP OR bits# bits# text# bits#; BITOP NOT bits# bits#; BITOP DIFF bits# bits# bits#; DEL bits# bits#;
    BITOP ONE bits# bits# bits# bits#; BITFIELD bits# INCRBY u9 1### # SET i5 1# #; SETRANGE bits# 1### xy;
    PFADD sketch# e## e###; PFCOUNT sketch# sketch#; PFMERGE sketch# sketch# sketch#; DEL sketch#; GET bits#;
    SADD d 1844674407370955100# 922337203685477590#; SQUERYSTORE e 2 d a $1|$2 BETWEEN 1# +inf;
    EVAL 'redis.call([[setbit]], KEYS[1], 1###, 1) return redis.call([[simport]], KEYS[2], [[bitmap]], redis.call([[getrange]], KEYS[1], 0, 9))' 2 bits# b;
    SET text# b IFNE b; SORT big1 ALPHA LIMIT # 3; SORT a BY text* GET text* ALPHA; SPUBLISH other #;
    SADDEX timed MNX EX 9000 MEMBERS 2 u# v#; SADDEX timed MEMBERS 1 u#; CLIENT TRACKING ON; CLIENT TRACKING OFF;
    CONFIG SET maxmemory-clients #00mb; EVAL_RO 'return string.find(string.rep([[a]], 999), string.rep([[a]], 9#))' 0;
    CONFIG SET notify-keyspace-events KEA; ACL SETUSER other# on +@all;
    EVAL 'redis.call([[sadd]], KEYS[1], redis.call([[spop]], [[b]]) or 0) redis.call([[incr]], [[runs]])' 1 c;
    EVAL 'redis.call([[srem]], KEYS[1], [[m#3]]) for i = 1, 1e5 do end redis.call([[del]], [[text#]])' 1 large#;
    EVAL 'redis.call([[set]], [[size]], redis.call([[dbsize]]))' 0; EVAL_RO 'return redis.call([[sinter]], [[x]], [[a]])' 0";

/// The errors that the weather, or a key of another kind, can cause.
const FORESEEN: &[&str] = &[
    "OOM",
    "MISCONF",
    "EXECABORT",
    "WRONGTYPE",
    "no such key",
    "are the same",
    "not an integer",
    "not a valid float",
    "ROARING32",
    "must contain string values",
];

/// Uses every family, on keys that are only compared at the end.
pub fn churn(scene: &Scene, mut rng: StdRng) -> io::Result<()> {
    let mut redis = connect(scene.primary)?;
    let others: Vec<_> = OTHERS.split(';').collect();
    let draw = |rng: &mut StdRng| {
        let parts = others.choose(rng).unwrap().split('#').map(String::from);
        let other =
            parts.reduce(|text, part| format!("{text}{}{part}", rng.random_range(0..8))).unwrap();
        let own = random_command(rng, 40);
        // The model's lifetimes could end between two servers' answers.
        if rng.random_ratio(2, 3) || own.contains("EX") { other } else { own }
    };
    while scene.goes_on() {
        let (first, second) = (draw(&mut rng), draw(&mut rng));
        let replies = match rng.random_range(0..40) {
            0 => {
                redis.try_pipeline(&["MULTI", "SELECT 2", "FLUSHDB", "SELECT 0", &first, "EXEC"])?
            }
            1..5 => redis.try_pipeline(&["WATCH a", "MULTI", &first, &second, "EXEC"])?,
            5..10 => redis.try_pipeline(&["MULTI", &first, &second, "EXEC"])?,
            _ => redis.try_pipeline(&[&first, &second])?,
        };
        let is_foreseen = |reply: &Reply| FORESEEN.iter().any(|it| reply.text().contains(it));
        let odd = replies.iter().find(|reply| reply.is_error() && !is_foreseen(reply));
        assert!(odd.is_none(), "{odd:?} from {first} or {second}");
    }
    Ok(())
}

/// Algebra in a script, which low thresholds share among a pool's threads.
pub const HEAVY_SCRIPT: &str =
    "EVAL_RO 'for i = 1, 5 do redis.call([[sintercard]], 2, [[ids1]], [[ids2]]) end return 1' 0";

/// Repeats a script that must always work.
pub fn script(scene: &Scene, command: &str) -> io::Result<()> {
    let mut redis = connect(scene.primary)?;
    while scene.goes_on() {
        assert_eq!(redis.try_run(command)?, 1.into(), "{command}");
        std::thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// Raises two counters in one transaction, with a long script between them.
pub fn twins(scene: &Scene) -> io::Result<()> {
    let mut redis = connect(scene.primary)?;
    let commands = ["MULTI", "INCR first", "EVAL 'for i = 1, 1e5 do end' 0", "INCR second", "EXEC"];
    while scene.goes_on() {
        if let Some(Reply::Array(replies)) = redis.try_pipeline(&commands)?.pop() {
            assert_eq!(replies[0], replies[2], "a transaction was split");
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    Ok(())
}

/// Keeps renewing a short lease on the primary, and reads it in writes on the replica.
pub fn lease(scene: &Scene) -> io::Result<()> {
    let mut primary = connect(scene.primary)?;
    let mut replica = connect(scene.replica)?;
    while scene.goes_on() {
        if primary.try_run("PEXPIRE lease 120")? == 0.into() {
            primary.try_run("SADD lease holder")?;
        }
        replica.try_pipeline(&[
            "MULTI",
            "SUNIONSTORE scratch lease timed",
            "DEL scratch",
            "EXEC",
        ])?;
        std::thread::sleep(Duration::from_millis(15));
    }
    primary.try_run("PERSIST lease").map(drop)
}

/// Writes, and says so in the same transaction. A listener on the replica must find the write.
pub fn news(scene: &Scene, mut rng: StdRng) -> io::Result<()> {
    let mut primary = connect(scene.primary)?;
    let mut reader = connect(scene.replica)?;
    let mut listener = connect(scene.replica)?;
    listener.try_run("SUBSCRIBE news")?;
    while scene.goes_on() {
        let item: u64 = rng.random();
        let commands = [
            "MULTI".into(),
            format!("SADD news {item}"),
            format!("PUBLISH news {item}"),
            slow(),
            "EXEC".into(),
        ];
        primary.try_write(&commands.iter().flat_map(|it| encode(it)).collect::<Vec<_>>())?;
        for _ in 0..60 {
            std::thread::sleep(Duration::from_millis(2));
            while listener.is_answered() {
                let item = listener.try_read()?.items()[2].text();
                assert_eq!(
                    reader.try_run(&format!("SISMEMBER news {item}"))?,
                    1.into(),
                    "a message came before its write"
                );
            }
        }
        commands.iter().try_for_each(|_| primary.try_read().map(drop))?;
    }
    Ok(())
}

/// Has the dictionary made anew again and again, so that sets are always moving.
pub fn revise(server: SocketAddr, scene: &Scene) -> io::Result<()> {
    let mut redis = connect(server)?;
    while scene.goes_on() {
        redis.try_run("MEMORY PURGE")?;
        std::thread::sleep(Duration::from_millis(30));
    }
    Ok(())
}

/// Returns the most data that it saw, and the most memory of all accounts together.
pub fn gauge(scene: &Scene) -> [u64; 2] {
    let mut most = [0; 2];
    let Ok(mut redis) = connect(scene.primary) else { return most };
    while scene.goes_on()
        && let Ok(Reply::Bulk(info)) = redis.try_run("INFO memory")
    {
        let info = String::from_utf8(info).unwrap();
        for (most, field) in most.iter_mut().zip(["used_memory_data:", "used_memory:"]) {
            let bytes = info.lines().find_map(|line| line.strip_prefix(field)).unwrap();
            *most = bytes.parse::<u64>().unwrap().max(*most);
        }
        std::thread::sleep(Duration::from_millis(5));
    }
    most
}
