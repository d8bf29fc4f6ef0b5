//! `CONFIG REWRITE`: makes the file say what is in force, and leaves the rest of it alone.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{Config, SETTINGS, Setting, file};
use crate::resp::{quote, split_words};

const HEADING: &[u8] = b"# Written by CONFIG REWRITE";

/// `value` as the file has to spell it.
fn spelled(value: &[u8], is_list: bool) -> Vec<u8> {
    let is_plain = |byte: &u8| match byte {
        b' ' => is_list,
        _ => byte.is_ascii_graphic() && !b"\"'\\".contains(byte),
    };
    let is_plain = !value.is_empty() && value.iter().all(is_plain);
    if is_plain { value.into() } else { quote(value).into_bytes() }
}

fn line_for(setting: &Setting, value: &[u8]) -> Vec<u8> {
    [setting.name.into(), spelled(value, (setting.is_list)())].join(&b' ')
}

/// Drops the lines whose first word `is_named`, and puts `new` last, where they override any
/// included file.
fn replace_lines(lines: &mut Vec<Vec<u8>>, is_named: impl Fn(&[u8]) -> bool, new: Vec<Vec<u8>>) {
    let is_old =
        |line: &[u8]| split_words(line).is_some_and(|it| it.args().next().is_some_and(&is_named));
    lines.retain(|line| !is_old(line));
    if !new.is_empty() && !lines.iter().any(|line| line == HEADING) {
        lines.push(HEADING.into());
    }
    lines.extend(new);
}

/// `users` are the `user` lines that the file is to have.
pub fn rewrite(path: &Path, config: &Config, users: &[Vec<u8>]) -> io::Result<()> {
    let mut stored = Config::from_file(path).map_err(io::Error::other)?;
    stored.dir = stored.dir.canonicalize().unwrap_or(stored.dir);
    let mut lines = file::read_lines(path)?;
    for setting in SETTINGS.iter().filter(|it| (it.get)(config) != (it.get)(&stored)) {
        let value = (setting.get)(config);
        let mut new = vec![line_for(setting, &value)];
        // `save` lines add up.
        if setting.name == "save" && !value.is_empty() {
            new.insert(0, line_for(setting, b""));
        }
        let is_named = |word: &[u8]| Setting::find(word).is_some_and(|it| it.name == setting.name);
        replace_lines(&mut lines, is_named, new);
    }
    for (name, value) in &config.origin.ignored {
        if stored.origin.ignored.get(name) != Some(value) {
            let line = [name.as_bytes(), &spelled(value, true)].join(&b' ');
            replace_lines(
                &mut lines,
                |word| word.eq_ignore_ascii_case(name.as_bytes()),
                vec![line],
            );
        }
    }
    let user_line = |user: &Vec<u8>| {
        let words = user.split(|&byte| byte == b' ').map(|word| spelled(word, false));
        words.collect::<Vec<_>>().join(&b' ')
    };
    let is_user = |word: &[u8]| word.eq_ignore_ascii_case(b"user");
    replace_lines(&mut lines, is_user, users.iter().map(user_line).collect());
    replace_file(path, lines)
}

/// Some file systems cannot sync a folder at all, which no retry would change.
pub fn forgive_folder_sync(error: io::Error) -> io::Result<()> {
    let is_unsupported =
        matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF | libc::ENOTSUP));
    if is_unsupported { Ok(()) } else { Err(error) }
}

/// Gives a file these lines in one step, and keeps its permissions.
pub fn replace_file(path: &Path, mut lines: Vec<Vec<u8>>) -> io::Result<()> {
    lines.push(Vec::new());
    let temporary = path.with_extension("rewriting");
    let replace = || {
        let mut options = File::options();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(&lines.join(&b'\n'))?;
        if let Ok(old) = fs::metadata(path) {
            file.set_permissions(old.permissions())?;
        }
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        path.parent()
            .map_or(Ok(()), |folder| File::open(folder)?.sync_all().or_else(forgive_folder_sync))
    };
    replace().inspect_err(|_| _ = fs::remove_file(&temporary))
}
