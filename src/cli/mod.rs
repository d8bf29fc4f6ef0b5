//! The `redis-set` program: its flags, and its life as a process.

mod process;

use std::error::Error;
use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::config::{Config, Reader, SETTINGS};
use crate::resp::OwnedArgs;
use crate::server::{Server, Surroundings};
use crate::{logging, persist};

fn settings_help() -> String {
    let defaults = Config::default();
    let line = |it: &crate::config::Setting| {
        format!("\n  --{:<30}{}", it.name, String::from_utf8_lossy(&(it.get)(&defaults)))
    };
    let lines: String = SETTINGS.iter().map(|it| line(it).trim_end().to_owned()).collect();
    format!("Settings, with their defaults (redis-set.conf explains each):{lines}")
}

/// A server that speaks the Redis protocol and specialises in sets.
#[derive(Parser)]
#[command(
    name = "redis-set",
    version,
    disable_version_flag = true,
    override_usage = "redis-set [FILE] [--setting value ...]\n       \
                      redis-set check [FILE] [--setting value ...] [--salvage FOLDER]",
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

fn read_config(words: &[OsString]) -> Result<Config, Box<dyn Error>> {
    let mut reader = Reader::new(Config::default());
    let is_name = |word: &OsString| word.as_bytes().starts_with(b"--");
    let (files, mut flags) = words.split_at(words.iter().take_while(|it| !is_name(it)).count());
    match files {
        [] => {}
        [file] if file == "-" => reader.stdin()?,
        [file] => reader.main_file(file.as_ref())?,
        _ => return Err("expected one file at most, and then --setting value; try --help".into()),
    }
    while let Some((name, rest)) = flags.split_first() {
        let values;
        (values, flags) = rest.split_at(rest.iter().take_while(|it| !is_name(it)).count());
        let mut words: OwnedArgs = name.as_bytes()[2..].splitn(2, |&byte| byte == b'=').collect();
        values.iter().for_each(|value| words.push(value.as_bytes()));
        reader.flag(words.args())?;
    }
    Ok(reader.finish())
}

fn serve(mut config: Config) -> Result<(), Box<dyn Error>> {
    let supervisor = process::Supervisor::of(&config);
    let parent = (config.daemonize && supervisor.is_none()).then(process::daemonize).transpose()?;
    logging::init(&config)?;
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
