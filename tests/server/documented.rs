//! The 44 commands of a published tutorial on the Set commands, with the replies that it shows.

use crate::harness::*;

/// `ANY` stands for a random member of the set.
const ANY: Reply = status("any member");

#[test]
fn every_documented_example_replays() {
    let joe = || ("SMEMBERS \"joe's_movies\"", set(["hi, lady", "Fast Five", "2012"]));
    let peter = || ("SMEMBERS \"peter's_movies\"", set(["bet man", "start war", "2012"]));
    let examples: Vec<Vec<(&str, Reply)>> = vec![
        vec![("SADD bbs discuz.net", 1.into()), ("SADD bbs discuz.net", 0.into())],
        vec![
            joe(),
            ("SISMEMBER \"joe's_movies\" 'bet man'", 0.into()),
            ("SISMEMBER \"joe's_movies\" 'Fast Five'", 1.into()),
        ],
        vec![("SMEMBERS db", set(["MySQL", "MongoDB", "Redis"])), ("SPOP db", ANY)],
        vec![
            ("SADD fruit apple banana cherry", 3.into()),
            ("SRANDMEMBER fruit", ANY),
            ("SRANDMEMBER fruit", ANY),
        ],
        vec![
            ("SMEMBERS languages", set(["c", "lisp", "python", "ruby"])),
            ("SREM languages ruby", 1.into()),
        ],
        vec![
            ("SMEMBERS songs", set(["Billie Jean", "Believe Me"])),
            ("SMEMBERS my_songs", set([""; 0])),
            ("SMOVE songs my_songs 'Believe Me'", 1.into()),
            ("SMEMBERS songs", set(["Billie Jean"])),
            ("SMEMBERS my_songs", set(["Believe Me"])),
        ],
        vec![
            ("SADD tool pc printer phone", 3.into()),
            ("SCARD tool", 3.into()),
            ("DEL tool", 1.into()),
            ("SCARD tool", 0.into()),
        ],
        vec![
            ("SADD language Ruby Python Clojure", 3.into()),
            ("SMEMBERS language", set(["Python", "Ruby", "Clojure"])),
        ],
        vec![
            ("SMEMBERS group_1", set(["LI LEI", "TOM", "JACK"])),
            ("SMEMBERS group_2", set(["HAN MEIMEI", "JACK"])),
            ("SINTER group_1 group_2", set(["JACK"])),
        ],
        vec![
            ("SMEMBERS songs", set(["good bye joe", "hello,peter"])),
            ("SMEMBERS my_songs", set(["good bye joe", "falling"])),
            ("SINTERSTORE song_interset songs my_songs", 1.into()),
            ("SMEMBERS song_interset", set(["good bye joe"])),
        ],
        vec![
            ("SMEMBERS songs", set(["Billie Jean"])),
            ("SMEMBERS my_songs", set(["Believe Me"])),
            ("SUNION songs my_songs", set(["Billie Jean", "Believe Me"])),
        ],
        vec![
            ("SMEMBERS NoSQL", set(["MongoDB", "Redis"])),
            ("SMEMBERS SQL", set(["sqlite", "MySQL"])),
            ("SUNIONSTORE db NoSQL SQL", 4.into()),
            ("SMEMBERS db", set(["MySQL", "sqlite", "MongoDB", "Redis"])),
        ],
        vec![
            peter(),
            joe(),
            ("SDIFF \"peter's_movies\" \"joe's_movies\"", set(["bet man", "start war"])),
        ],
        vec![
            joe(),
            peter(),
            ("SDIFFSTORE joe_diff_peter \"joe's_movies\" \"peter's_movies\"", 2.into()),
            ("SMEMBERS joe_diff_peter", set(["hi, lady", "Fast Five"])),
        ],
    ];
    assert_eq!(examples.iter().map(Vec::len).sum::<usize>(), 44);
    let mut redis = connect();
    for example in examples {
        redis.expect("FLUSHALL", OK);
        // An example that opens with SMEMBERS shows its starting state.
        for (command, members) in example.iter().take_while(|step| step.0.starts_with("SMEMBERS")) {
            let Reply::Unordered(members) = members else { unreachable!() };
            redis.add(
                command["SMEMBERS ".len()..].trim_matches('"'),
                members.iter().map(Reply::text),
            );
        }
        for (command, expected) in example {
            if expected == ANY {
                let members = redis
                    .run(&format!("SMEMBERS {}", command.split_once(' ').unwrap().1))
                    .members();
                assert!(members.contains(redis.run(command).bytes()));
            } else {
                redis.expect(command, expected);
            }
        }
    }
}
