//! A script's text, made ready to run.

use std::sync::atomic::{AtomicU64, Ordering};

use mlua::chunk::{ChunkMode, Compiler};
use mlua::{Function, Lua, Table};
use sha1::{Digest, Sha1};

use super::zeros;
use crate::resp::{Args, split_words};

/// Compiling cannot be interrupted.
const MAX_SOURCE: usize = 4 << 20;
/// Compiling this much takes about as long as a job may hold locks.
pub const QUICK_SOURCE: usize = 4096;
/// About the most that the compiler takes for a word or a sign.
const TOKEN_BYTES: usize = 128;
/// It may take this much whatever `lua-memory-limit` says, which is enough for any usual script.
const LEAST_COMPILING: usize = 16 << 20;

/// Luau would otherwise take these for constants, or compile its own versions of them in.
const OWN_GLOBALS: &[&str] =
    &["KEYS", "ARGV", "pcall", "xpcall", "bit32", "buffer", "integer", "typeof", "utf8", "vector"];

#[derive(Debug, thiserror::Error)]
pub enum ScriptError {
    #[error("Invalid script shebang")]
    Shebang,
    #[error("Invalid engine in script shebang")]
    Quotes,
    #[error("Unexpected engine in script shebang: {0}")]
    Engine(String),
    #[error("Unknown lua shebang option: {0}")]
    Option(String),
    #[error("Unexpected flag in script shebang: {0}")]
    Flag(String),
    #[error("Error compiling script (new function): user_script:{0}")]
    Syntax(String),
    #[error("the script is longer than {MAX_SOURCE} bytes")]
    TooLong,
    #[error(
        "Error compiling script (new function): it would take more memory than lua-memory-limit"
    )]
    TooComplex,
    #[error("the script cache is full of loaded scripts; SCRIPT FLUSH empties it")]
    CacheFull,
}

/// What a `#!lua flags=` line declares.
#[derive(Clone, Copy, Default)]
pub struct ScriptFlags {
    pub no_writes: bool,
    pub allow_oom: bool,
    pub allow_stale: bool,
    pub no_cluster: bool,
    pub allow_cross_slot_keys: bool,
}

pub struct Script {
    /// The SHA-1 of its text, in hex.
    pub sha: [u8; 40],
    /// `None` without a `#!` line.
    pub flags: Option<ScriptFlags>,
    /// Never used twice, so interpreters can keep the loaded function by it.
    pub(super) id: u64,
    pub(super) bytecode: Vec<u8>,
}

pub fn sha1_hex(bytes: &[u8]) -> [u8; 40] {
    let digest = Sha1::digest(bytes);
    std::array::from_fn(|index| {
        let shift = if index % 2 == 0 { 4 } else { 0 };
        b"0123456789abcdef"[usize::from(digest[index / 2] >> shift & 0xF)]
    })
}

fn shown(word: &[u8]) -> String {
    word[..word.len().min(128)].escape_ascii().to_string()
}

fn parse_flags(mut words: Args) -> Result<ScriptFlags, ScriptError> {
    let engine = words.next().unwrap_or_default();
    if engine != b"#!lua" {
        return Err(ScriptError::Engine(shown(engine)));
    }
    let mut flags = ScriptFlags::default();
    for word in words {
        let names = word.strip_prefix(b"flags=").ok_or_else(|| ScriptError::Option(shown(word)))?;
        for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
            match name {
                b"no-writes" => flags.no_writes = true,
                b"allow-oom" => flags.allow_oom = true,
                b"allow-stale" => flags.allow_stale = true,
                b"no-cluster" => flags.no_cluster = true,
                b"allow-cross-slot-keys" => flags.allow_cross_slot_keys = true,
                _ => return Err(ScriptError::Flag(shown(name))),
            }
        }
    }
    Ok(flags)
}

/// What the `#!` line declares, if there is a valid one.
pub fn declared_in(source: &[u8]) -> Option<ScriptFlags> {
    split_off_flags(source).ok()?.0
}

/// The line's end stays with the code, so that errors count it.
fn split_off_flags(source: &[u8]) -> Result<(Option<ScriptFlags>, &[u8]), ScriptError> {
    if !source.starts_with(b"#!") {
        return Ok((None, source));
    }
    let (line, code) = source.split_at(memchr::memchr(b'\n', source).ok_or(ScriptError::Shebang)?);
    let flags = parse_flags(split_words(line).ok_or(ScriptError::Quotes)?.args())?;
    Ok((Some(flags), code))
}

/// No fewer than the code has. Those inside strings and comments count too.
fn count_tokens(code: &[u8]) -> usize {
    let is_sign = |byte: &u8| byte.is_ascii_punctuation() && *byte != b'_';
    let words = code.split(|byte| is_sign(byte) || byte.is_ascii_whitespace());
    words.filter(|word| !word.is_empty()).count() + code.iter().filter(|it| is_sign(it)).count()
}

pub(super) fn compile(code: &[u8], memory_limit: usize) -> Result<Vec<u8>, ScriptError> {
    if code.len() > MAX_SOURCE {
        return Err(ScriptError::TooLong);
    }
    if count_tokens(code) * TOKEN_BYTES > memory_limit.max(LEAST_COMPILING) {
        return Err(ScriptError::TooComplex);
    }
    let code = zeros::spell_out(code).map_err(ScriptError::Syntax)?;
    let compiler = Compiler::new().set_mutable_globals(OWN_GLOBALS.iter().copied());
    compiler.add_disabled_builtin("math.log").compile(code).map_err(|error| match error {
        mlua::Error::SyntaxError { message, .. } => ScriptError::Syntax(message),
        other => ScriptError::Syntax(other.to_string()),
    })
}

impl Script {
    pub(super) fn new(
        sha: [u8; 40],
        source: &[u8],
        memory_limit: usize,
    ) -> Result<Self, ScriptError> {
        static LAST_ID: AtomicU64 = AtomicU64::new(0);
        let (flags, code) = split_off_flags(source)?;
        let bytecode = compile(code, memory_limit)?;
        Ok(Self { sha, flags, id: LAST_ID.fetch_add(1, Ordering::Relaxed), bytecode })
    }
}

/// `name` is what errors call the code.
pub(super) fn load(
    lua: &Lua,
    bytecode: &[u8],
    name: &str,
    globals: Table,
) -> mlua::Result<Function> {
    let chunk = lua.load(bytecode).set_name(format!("={name}")).set_mode(ChunkMode::Binary);
    chunk.set_environment(globals).into_function()
}
