//! Quotes a client's bytes in an error.

/// A client's bytes inside an error. Each is held as one character, and sent back as it came.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Echo(Box<str>);

impl Echo {
    /// As in Redis, an error repeats no more of an argument than this.
    pub const LIMIT: usize = 128;

    pub fn of(bytes: &[u8]) -> Self {
        Self(Self::chars(bytes, Self::LIMIT).collect())
    }

    pub fn whole(bytes: &[u8]) -> Self {
        Self(Self::chars(bytes, usize::MAX).collect())
    }

    /// As many of the arguments as fit, each in quotes.
    pub fn list<'a>(args: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut text = Vec::new();
        for arg in args {
            let Some(room @ 1..) = Self::LIMIT.checked_sub(text.len()) else { break };
            text.extend(['\''].into_iter().chain(Self::chars(arg, room)).chain(['\'', ' ']));
        }
        Self(text.into_iter().collect())
    }

    fn chars(bytes: &[u8], limit: usize) -> impl Iterator<Item = char> {
        bytes.iter().take(limit).take_while(|&&byte| byte != 0).map(|&byte| char::from(byte))
    }
}
