//! `CONFIG REWRITE`: makes the file say what is in force, and leaves the rest of it alone.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::{Config, SETTINGS, Setting, file};
use crate::resp::{quote, split_words};

const HEADING: &[u8] = b"# Written by CONFIG REWRITE";

fn line_for(setting: &Setting, value: &[u8]) -> Vec<u8> {
    let is_plain = |byte: &u8| match byte {
        b' ' => (setting.is_list)(),
        _ => byte.is_ascii_graphic() && !b"\"'\\".contains(byte),
    };
    let plain = !value.is_empty() && value.iter().all(is_plain);
    [setting.name.into(), if plain { value.into() } else { quote(value).into_bytes() }].join(&b' ')
}

pub fn rewrite(path: &Path, config: &Config) -> io::Result<()> {
    let mut stored = Config::from_file(path).map_err(io::Error::other)?;
    stored.dir = stored.dir.canonicalize().unwrap_or(stored.dir);
    let mut lines = file::lines(&file::read_bytes(path)?)?;
    for setting in SETTINGS.iter().filter(|it| (it.get)(config) != (it.get)(&stored)) {
        lines.retain(|line| {
            let named = split_words(line).and_then(|words| Setting::find(words.args().next()?));
            named.is_none_or(|named| named.name != setting.name)
        });
        if !lines.iter().any(|line| line == HEADING) {
            lines.push(HEADING.into());
        }
        // New lines go last, where they override any included file; but `save` lines add up.
        let value = (setting.get)(config);
        if setting.name == "save" && !value.is_empty() {
            lines.push(line_for(setting, b""));
        }
        lines.push(line_for(setting, &value));
    }
    lines.push(Vec::new());
    let temporary = path.with_extension("rewriting");
    let replace = || {
        let mut options = File::options();
        let mut file =
            options.write(true).create(true).truncate(true).mode(0o600).open(&temporary)?;
        file.write_all(&lines.join(&b'\n'))?;
        file.set_permissions(fs::metadata(path)?.permissions())?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        path.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    };
    replace().inspect_err(|_| _ = fs::remove_file(&temporary))
}
