//! Counts the errors of one script's commands for `INFO errorstats`, each once however it is passed on.

use crate::command::session::Session;
use crate::node::Node;

#[derive(Default)]
pub struct ScriptErrors {
    /// By code, with the space after it. The server has few codes, however long a script runs.
    counts: Vec<(String, u64)>,
    /// The text of the latest, which is not counted yet.
    latest: Vec<u8>,
}

impl ScriptErrors {
    /// `reply` is that of a command.
    #[inline]
    pub fn note_reply(&mut self, reply: &[u8]) {
        if let Some(text) = reply.strip_prefix(b"-") {
            self.note(text.trim_ascii_end());
        }
    }

    /// The script's own reply is an error.
    pub fn note_returned(&mut self, text: &[u8]) {
        if text != self.latest {
            self.note(text);
        }
    }

    /// The script ends with an error, which is counted as that of `EVAL`.
    pub fn note_raised(&mut self, text: &[u8]) {
        if text.trim_ascii_end() == self.latest {
            self.latest.clear();
        }
    }

    #[cold]
    fn note(&mut self, text: &[u8]) {
        let earlier = std::mem::replace(&mut self.latest, text.into());
        let Some(code) = earlier.split_inclusive(|&byte| byte == b' ').next() else { return };
        let code = String::from_utf8_lossy(code);
        match self.counts.iter_mut().find(|(known, _)| *known == code) {
            Some((_, count)) => *count += 1,
            None => self.counts.push((code.into(), 1)),
        }
    }

    #[inline]
    pub fn count(mut self, node: &Node, session: &mut Session) {
        if self.latest.is_empty() && self.counts.is_empty() {
            return;
        }
        self.note(b"");
        let bytes = self.counts.iter().map(|(code, _)| code.len()).sum();
        session.when_final(node, bytes, move |node| {
            self.counts.iter().for_each(|(code, count)| node.stats.count_errors(code, *count));
        });
    }
}
