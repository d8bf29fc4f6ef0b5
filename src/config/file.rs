//! Reads settings from files and flags, in the syntax of `redis.conf`.

use std::ffi::OsStr;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use super::foreign::{self, Verdict};
use super::{Config, Invalid, SETTINGS, Setting, UserLine, include};
use crate::resp::{Args, split_words};

/// Deeper than this, files are including each other.
const MAX_INCLUDE_DEPTH: usize = 16;
/// Far beyond any real file; it stops a wrong path, such as a device, from filling memory.
const MAX_FILE_BYTES: u64 = 16 << 20;

/// A setting that cannot be used, with where it was found.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {problem}")]
pub struct ConfigError {
    place: String,
    problem: Problem,
}

impl ConfigError {
    pub(super) fn new(place: String, problem: Problem) -> Self {
        Self { place, problem }
    }

    fn unreadable(name: &str, error: io::Error) -> Self {
        Self::new(name.into(), Problem::Unreadable(error))
    }
}

/// None of these quotes a value, which may be a password.
#[derive(Debug, thiserror::Error)]
pub(super) enum Problem {
    #[error("cannot read the file: {0}")]
    Unreadable(io::Error),
    #[error("unbalanced quotes")]
    Quotes,
    #[error("unknown setting '{0}'; the nearest is '{1}'")]
    Unknown(String, &'static str),
    #[error("'{0}' is not supported, and is not safe to ignore: {1}")]
    Refused(String, &'static str),
    #[error("wrong number of values for '{0}'")]
    Count(&'static str),
    #[error("bad value for '{0}': {1}")]
    Value(&'static str, Invalid),
    #[error("includes are nested more than {MAX_INCLUDE_DEPTH} deep")]
    TooDeep,
    #[error("{0}")]
    Included(Box<ConfigError>),
}

pub(super) fn unknown(name: &str) -> Problem {
    // What follows an `=` or the like is a value.
    let name = name.split(['=', ':']).next().unwrap_or_default();
    let name: String = name.chars().take(64).flat_map(char::escape_debug).collect();
    let known = SETTINGS
        .iter()
        .flat_map(Setting::names)
        .chain(["include", "user", "rename-command"])
        .chain(foreign::names());
    let nearest = known.min_by_key(|known| strsim::osa_distance(&name, known));
    Problem::Unknown(name, nearest.unwrap_or_default())
}

/// The file's text without a byte-order mark, and in UTF-8 if it was UTF-16.
fn decode(bytes: &[u8]) -> io::Result<Vec<u8>> {
    let (units, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xFF, 0xFE, rest @ ..] => (rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] => (rest, u16::from_be_bytes),
        [1..=255, 0, ..] => (bytes, u16::from_le_bytes),
        [0, 1..=255, ..] => (bytes, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => return Ok(rest.into()),
    };
    let (pairs, odd) = units.as_chunks();
    let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
    let text = text.ok().filter(|_| odd.is_empty());
    text.map(String::into_bytes).ok_or_else(|| io::Error::other("it is damaged UTF-16"))
}

pub fn read_lines(path: &Path) -> io::Result<Vec<Vec<u8>>> {
    lines(&read_bytes(path)?)
}

fn read_bytes(path: &Path) -> io::Result<Vec<u8>> {
    read_bounded(std::fs::File::open(path)?)
}

fn read_bounded(input: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        Err(io::ErrorKind::FileTooLarge.into())
    } else {
        Ok(bytes)
    }
}

/// The lines of a file, whichever of LF, CRLF and CR ends them.
fn lines(bytes: &[u8]) -> io::Result<Vec<Vec<u8>>> {
    let text = decode(bytes)?;
    let text = text.strip_suffix(b"\n").unwrap_or(&text);
    let lines =
        text.split(|&byte| byte == b'\n').map(|line| line.strip_suffix(b"\r").unwrap_or(line));
    Ok(lines.flat_map(|line| line.split(|&byte| byte == b'\r')).map(Vec::from).collect())
}

pub struct Reader {
    config: Config,
    /// `save` lines add up, once the first has replaced the default.
    has_saves: bool,
    /// The files being read, outermost first.
    open: Vec<PathBuf>,
}

impl Reader {
    pub fn new(config: Config) -> Self {
        Self { config, has_saves: false, open: Vec::new() }
    }

    pub fn finish(self) -> Config {
        self.config
    }

    /// Reads the file that `CONFIG REWRITE` will write.
    pub fn main_file(&mut self, path: &Path) -> Result<(), ConfigError> {
        self.file(path)?;
        self.config.origin.file = Some(path.canonicalize().unwrap_or_else(|_| path.into()));
        Ok(())
    }

    pub fn stdin(&mut self) -> Result<(), ConfigError> {
        let name = "standard input";
        let bytes = read_bounded(io::stdin()).map_err(|e| ConfigError::unreadable(name, e))?;
        self.text(name, &bytes)
    }

    fn file(&mut self, path: &Path) -> Result<(), ConfigError> {
        let name = path.display().to_string();
        let bytes = read_bytes(path).map_err(|e| ConfigError::unreadable(&name, e))?;
        self.open.push(path.into());
        let result = self.text(&name, &bytes);
        self.open.pop();
        result
    }

    pub fn text(&mut self, name: &str, bytes: &[u8]) -> Result<(), ConfigError> {
        let lines = lines(bytes).map_err(|e| ConfigError::unreadable(name, e))?;
        for (index, line) in lines.iter().enumerate() {
            if !line.trim_ascii_start().starts_with(b"#") {
                let words = split_words(line).ok_or(Problem::Quotes);
                words.and_then(|words| self.directive(words.args(), name, index + 1)).map_err(
                    |problem| ConfigError::new(format!("{name}:{}", index + 1), problem),
                )?;
            }
        }
        Ok(())
    }

    /// A flag's name, without its dashes, and its values.
    pub fn flag(&mut self, words: Args) -> Result<(), ConfigError> {
        let place = "command line";
        self.directive(words, place, 1).map_err(|problem| ConfigError::new(place.into(), problem))
    }

    fn directive(&mut self, mut words: Args, file: &str, line: usize) -> Result<(), Problem> {
        let Some(name) = words.next() else { return Ok(()) };
        let name = String::from_utf8_lossy(name).to_ascii_lowercase();
        let mut value = words.collect::<Vec<_>>().join(&b' ');
        if name == "include" {
            return if words.len() == 1 {
                self.include(&value)
            } else {
                Err(Problem::Count("include"))
            };
        }
        if name == "rename-command" {
            let (Some(old), Some(new), None) = (words.get(0), words.get(1), words.get(2)) else {
                return Err(Problem::Count("rename-command"));
            };
            self.config.origin.renames.push((old.to_ascii_lowercase(), new.to_ascii_lowercase()));
            return Ok(());
        }
        if name == "user" {
            let words = words.map(Vec::from).collect();
            self.config.origin.users.push(UserLine { file: file.into(), line, words });
            return Ok(());
        }
        let Some(setting) = Setting::find(name.as_bytes()) else {
            match foreign::judge(&name, &value).ok_or_else(|| unknown(&name))? {
                Verdict::Refuse(why) => return Err(Problem::Refused(name, why)),
                Verdict::Ignore => _ = self.config.origin.ignored.insert(name, value),
            }
            return Ok(());
        };
        let is_of_shards = name.starts_with("cluster-shard") || setting.name == "replicaof";
        self.config.origin.overrides_shards |= is_of_shards && self.open.is_empty();
        let lacks_value = words.is_empty() && name != "save";
        if lacks_value || (words.len() > 1 && !(setting.is_list)()) {
            return Err(Problem::Count(setting.name));
        }
        if name == "save" && std::mem::replace(&mut self.has_saves, true) && !value.is_empty() {
            value = [(setting.get)(&self.config), value].join(&b' ');
        }
        (setting.set)(&mut self.config, &value).map_err(|why| Problem::Value(setting.name, why))
    }

    /// As in Redis, a relative path starts from the `dir` so far. If nothing is there, it starts from
    /// the working directory, and then from the including file.
    fn include(&mut self, path: &[u8]) -> Result<(), Problem> {
        if self.open.len() >= MAX_INCLUDE_DEPTH {
            return Err(Problem::TooDeep);
        }
        let path = Path::new(OsStr::from_bytes(path));
        let beside = self.open.last().and_then(|file| file.parent());
        let folders = [&*self.config.dir, Path::new(".")].into_iter().chain(beside);
        let found =
            folders.map(|folder| include::find(folder, path)).find(|files| !files.is_empty());
        let files = match found {
            Some(files) => files,
            None if include::is_pattern(path) => {
                self.config
                    .origin
                    .warnings
                    .push(format!("include {} matches no file", path.display()));
                return Ok(());
            }
            None => vec![
                self.config
                    .dir
                    .join(path)
                    .components()
                    .skip_while(|it| *it == Component::CurDir)
                    .collect(),
            ],
        };
        files.iter().try_for_each(|file| self.file(file)).map_err(|error| match error.problem {
            Problem::TooDeep => Problem::TooDeep,
            _ => Problem::Included(Box::new(error)),
        })
    }
}
