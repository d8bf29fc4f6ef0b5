//! The `redis-set` program: its flags, and its life as a process.

mod process;
mod split;

use std::error::Error;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::config::{Config, Reader, SETTINGS};
use crate::resp::{OwnedArgs, split_words};
use crate::script::REDIS_VERSION;
use crate::server::{Server, Surroundings};
use crate::{logging, memory, persist};

fn settings_help() -> String {
    let defaults = Config::default();
    let line = |it: &crate::config::Setting| {
        format!("\n  --{:<30}{}", it.name, String::from_utf8_lossy(&(it.get)(&defaults)))
    };
    let lines: String = SETTINGS.iter().map(|it| line(it).trim_end().to_owned()).collect();
    format!("Settings, with their defaults (redis-set.conf explains each):{lines}")
}

/// Tools take the first number, or the one after `v=`, for the version of Redis.
fn version() -> &'static str {
    format!("server v={REDIS_VERSION} from redis-set {}", env!("CARGO_PKG_VERSION")).leak()
}

/// A server that speaks the Redis protocol and specialises in sets.
#[derive(Parser)]
#[command(
    name = "redis-set",
    version = version(),
    disable_version_flag = true,
    override_usage = "redis-set [FILE] [--setting value ...]\n       \
                      redis-set check [FILE] [--setting value ...] [--salvage FOLDER]\n       \
                      redis-set split FROM TO NAME [--help]",
    after_help = settings_help()
)]
struct Flags {
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, action = clap::ArgAction::Version)]
    version: (),
    /// A file in the syntax of redis.conf (- for standard input), then settings that override it
    #[arg(value_name = "FILE", allow_hyphen_values = true, trailing_var_arg = true)]
    words: Vec<OsString>,
}

fn is_name(word: &[u8]) -> bool {
    word.starts_with(b"--")
}

/// Takes one setting, in any of the forms that Redis reads, or as `--name=value`.
fn take_flag(words: &mut &[&[u8]]) -> Result<OwnedArgs, Box<dyn Error>> {
    let first = &words.split_off_first().ok_or("expected --setting")?[2..];
    let mut flag: OwnedArgs = match first.iter().find(|byte| b" =".contains(byte)) {
        Some(b' ') => split_words(first).ok_or("command line: unbalanced quotes")?,
        _ => first.splitn(2, |&byte| byte == b'=').collect(),
    };
    // The word after a bare name is its value, whatever it starts with. Only `--save` may have none.
    if flag.args().len() == 1 {
        if first.eq_ignore_ascii_case(b"save") && words.first().is_none_or(|next| is_name(next)) {
            flag.push(b"");
        } else if let Some(value) = words.split_off_first() {
            flag.push(value);
        }
    }
    while let Some(value) = words.first().filter(|word| !is_name(word)) {
        flag.push(value);
        words.split_off_first();
    }
    Ok(flag)
}

/// The file comes first, then standard input, then the flags.
fn read_config(words: &[OsString]) -> Result<Config, Box<dyn Error>> {
    let words: Vec<&[u8]> = words.iter().map(|word| word.as_bytes()).collect();
    let mut words = &words[..];
    let mut reader = Reader::new(Config::default());
    let mut reads_stdin = false;
    match words {
        [b"-", rest @ ..] => (words, reads_stdin) = (rest, true),
        [file, rest @ ..] if !is_name(file) => {
            reader.main_file(OsStr::from_bytes(file).as_ref())?;
            words = rest;
        }
        _ => {}
    }
    let is_value = |rest: &[&[u8]]| {
        rest.last().is_some_and(|it| is_name(it) && !it.contains(&b' ') && *it != b"--save")
    };
    if let [rest @ .., b"-"] = words
        && !is_value(rest)
    {
        (words, reads_stdin) = (rest, true);
    }
    if reads_stdin {
        reader.stdin()?;
    }
    if words.first().is_some_and(|word| !is_name(word)) {
        return Err("expected one file at most, and then --setting value; try --help".into());
    }
    while !words.is_empty() {
        reader.flag(take_flag(&mut words)?.args())?;
    }
    Ok(reader.finish())
}

fn serve(mut config: Config) -> Result<(), Box<dyn Error>> {
    // SAFETY: the program has started no thread yet.
    unsafe { crate::tls::adopt_system_policy() };
    let supervisor = process::Supervisor::of(&config);
    let parent = (config.daemonize && supervisor.is_none()).then(process::daemonize).transpose()?;
    logging::init(&config)?;
    crate::fault::end_process_on_panic();
    process::fit_file_limit(&mut config);
    process::ignore_signals();
    let (pid_file, has_log_file) =
        (config.resolve(&config.pidfile), config.resolve(&config.logfile).is_some());
    let surroundings = Surroundings { handles_signals: true, ..Surroundings::default() };
    let server = Server::start_in(config, surroundings).inspect_err(|error| {
        if has_log_file {
            tracing::error!("{error}");
        }
    })?;
    let _pid_file = pid_file.and_then(process::PidFile::write);
    supervisor.inspect(|supervisor| supervisor.report_ready());
    parent.map(process::Parent::release).transpose()?;
    server.wait();
    memory::report();
    debug_assert_eq!(memory::balance(memory::Account::Clients), 0, "a client is still charged");
    Ok(())
}

/// Reports on the data files, and fails if a server would not start from them.
fn check(mut words: Vec<OsString>) -> Result<(), Box<dyn Error>> {
    let mut salvage = None;
    if let Some(at) = words.iter().position(|word| word == "--salvage") {
        let flag: Vec<_> = words.drain(at..words.len().min(at + 2)).collect();
        salvage = Some(PathBuf::from(flag.get(1).ok_or("--salvage needs a folder")?));
    }
    match persist::check(&read_config(&words)?, salvage.as_deref(), &mut std::io::stdout())? {
        true => Ok(()),
        false if salvage.is_some() => Ok(()),
        false => Err("the data files are damaged; --salvage FOLDER copies their good part".into()),
    }
}

pub fn main() -> ExitCode {
    let words = Flags::parse().words;
    let outcome = match words.split_first() {
        Some((first, rest)) if first == "check" => check(rest.into()),
        Some((first, rest)) if first == "split" => split::split(rest).map_err(Into::into),
        _ => read_config(&words).and_then(serve),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("redis-set: {error}");
            ExitCode::FAILURE
        }
    }
}
