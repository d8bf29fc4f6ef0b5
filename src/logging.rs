//! The log: where it goes, and how much of it there is.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::dynamic_filter_fn;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use crate::config::Config;

const LEVELS: [(&str, LevelFilter); 5] = [
    ("notice", LevelFilter::INFO),
    ("debug", LevelFilter::TRACE),
    ("verbose", LevelFilter::DEBUG),
    ("warning", LevelFilter::WARN),
    ("nothing", LevelFilter::OFF),
];

/// An index into `LEVELS`.
static LEVEL: AtomicUsize = AtomicUsize::new(0);

pub fn set_level(name: &str) {
    LEVEL.store(LEVELS.iter().position(|level| level.0 == name).unwrap_or(0), Ordering::Relaxed);
}

fn open(path: &PathBuf) -> io::Result<File> {
    File::options().create(true).append(true).open(path)
}

/// Sends the process's log to `logfile`, or to standard output.
pub fn init(config: &Config) -> io::Result<()> {
    set_level(config.loglevel);
    let writer = match config.resolve(&config.logfile) {
        None => BoxMakeWriter::new(io::stdout),
        Some(path) => {
            open(&path).map_err(|error| {
                io::Error::other(format!("cannot open the log file {}: {error}", path.display()))
            })?;
            // Opened for each line, as Redis does, so that rotating it needs no signal.
            BoxMakeWriter::new(move || -> Box<dyn io::Write> {
                open(&path).map_or_else(|_| Box::new(io::stderr()) as _, |file| Box::new(file) as _)
            })
        }
    };
    let is_wanted =
        dynamic_filter_fn(|event, _| *event.level() <= LEVELS[LEVEL.load(Ordering::Relaxed)].1);
    let lines = tracing_subscriber::fmt::layer()
        .with_ansi(false)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(writer);
    tracing_subscriber::registry()
        .with(lines.with_filter(is_wanted))
        .try_init()
        .map_err(io::Error::other)
}
