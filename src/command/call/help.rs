//! The `HELP` of a command that has subcommands.

use super::reply::Reply;
use super::{Call, CommandError};
use crate::resp::Output;

pub fn help(call: &mut Call, (): (), family: &str) -> Result<impl Reply + use<>, CommandError> {
    let mut lines = vec![format!("{} <subcommand> [<arg> ...], one of:", family.to_uppercase())];
    let parent = call.catalog.find(family.as_bytes());
    for (name, command) in parent.iter().flat_map(|it| call.catalog.subcommands(it)) {
        lines.push(format!("{} {}", name.to_uppercase(), command.syntax).trim_end().into());
        lines.push(format!("    {}", command.summary));
    }
    Ok(lines.into_iter().map(Line).collect::<Vec<_>>())
}

struct Line(String);

impl Reply for Line {
    fn write(self, out: &mut Output) {
        out.status(&self.0);
    }
}
