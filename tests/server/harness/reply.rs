use std::collections::BTreeSet;
use std::fmt;
use std::io::{self, BufRead};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reply {
    Status(std::borrow::Cow<'static, str>),
    Error(Vec<u8>),
    Int(i64),
    Bulk(Vec<u8>),
    Verbatim(Vec<u8>),
    /// A boolean, a double or a big number, with its first byte.
    Typed(Vec<u8>),
    Null,
    NullArray,
    Array(Vec<Reply>),
    Set(Vec<Reply>),
    Map(Vec<Reply>),
    Push(Vec<Reply>),
    /// Only expected: an error that starts so.
    ErrorStart(String),
    /// Only expected: an array or set of these, in any order.
    Unordered(Vec<Reply>),
}

pub const OK: Reply = status("OK");
pub const NIL: Reply = Reply::Null;

pub const fn status(text: &'static str) -> Reply {
    Reply::Status(std::borrow::Cow::Borrowed(text))
}

pub fn error(start: &str) -> Reply {
    Reply::ErrorStart(start.into())
}

pub fn array<T: Into<Reply>>(items: impl IntoIterator<Item = T>) -> Reply {
    Reply::Array(items.into_iter().map(Into::into).collect())
}

pub fn set<T: ToString>(members: impl IntoIterator<Item = T>) -> Reply {
    let mut members: Vec<_> =
        members.into_iter().map(|member| Reply::from(&*member.to_string())).collect();
    members.sort();
    Reply::Unordered(members)
}

impl From<i64> for Reply {
    fn from(value: i64) -> Self {
        Reply::Int(value)
    }
}

impl From<&str> for Reply {
    fn from(text: &str) -> Self {
        Reply::Bulk(text.into())
    }
}

impl Reply {
    pub fn read(input: &mut impl BufRead) -> io::Result<Reply> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let (&kind, body) = line
            .strip_suffix(b"\r\n")
            .and_then(<[u8]>::split_first)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let number = || String::from_utf8_lossy(body).parse::<i64>().unwrap();
        let mut items =
            |count: i64| (0..count).map(|_| Reply::read(input)).collect::<io::Result<_>>();
        Ok(match kind {
            b'+' => Reply::Status(String::from_utf8_lossy(body).into_owned().into()),
            b'-' => Reply::Error(body.into()),
            b':' => Reply::Int(number()),
            b'_' => Reply::Null,
            b'#' | b',' | b'(' => Reply::Typed([&[kind], body].concat()),
            b'$' if number() < 0 => Reply::Null,
            b'*' if number() < 0 => Reply::NullArray,
            b'*' => Reply::Array(items(number())?),
            b'~' => Reply::Set(items(number())?),
            b'%' => Reply::Map(items(number() * 2)?),
            b'>' => Reply::Push(items(number())?),
            b'$' | b'=' => {
                let mut bytes = vec![0; number() as usize + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(bytes.len() - 2), b"\r\n");
                if kind == b'$' { Reply::Bulk(bytes) } else { Reply::Verbatim(bytes) }
            }
            _ => panic!("not a reply: {}", line.escape_ascii()),
        })
    }

    pub fn satisfies(&self, expected: &Reply) -> bool {
        match (self, expected) {
            (Reply::Error(text), Reply::ErrorStart(start)) => text.starts_with(start.as_bytes()),
            (Reply::Array(_) | Reply::Set(_), Reply::Unordered(members)) => {
                self.clone().sorted().items() == *members
            }
            (Reply::Array(items), Reply::Array(wanted))
            | (Reply::Push(items), Reply::Push(wanted)) => {
                items.len() == wanted.len()
                    && items.iter().zip(wanted).all(|(item, wanted)| item.satisfies(wanted))
            }
            _ => self == expected,
        }
    }

    pub fn sorted(mut self) -> Self {
        if let Reply::Array(items) | Reply::Set(items) = &mut self {
            items.sort();
        }
        self
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Reply::Error(_))
    }

    #[track_caller]
    pub fn int(&self) -> i64 {
        if let Reply::Int(value) = self { *value } else { panic!("not an integer: {self:?}") }
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Reply::Bulk(bytes) | Reply::Verbatim(bytes) | Reply::Error(bytes) => bytes,
            Reply::Status(text) => text.as_bytes(),
            _ => panic!("not text: {self:?}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> String {
        String::from_utf8_lossy(self.bytes()).into()
    }

    #[track_caller]
    pub fn items(self) -> Vec<Reply> {
        match self {
            Reply::Array(items) | Reply::Set(items) | Reply::Map(items) | Reply::Push(items) => {
                items
            }
            _ => panic!("not a collection: {self:?}"),
        }
    }

    #[track_caller]
    pub fn texts(self) -> Vec<String> {
        self.items().iter().map(Reply::text).collect()
    }

    /// The items, which must be distinct.
    #[track_caller]
    pub fn members(self) -> BTreeSet<Vec<u8>> {
        let items = self.items();
        let members: BTreeSet<_> = items.iter().map(|item| item.bytes().to_vec()).collect();
        assert_eq!(members.len(), items.len(), "a member came twice");
        members
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Reply::Status(text) => write!(f, "+{text}"),
            Reply::Error(text) => write!(f, "-{}", text.escape_ascii()),
            Reply::ErrorStart(text) => write!(f, "-{text}..."),
            Reply::Int(value) => write!(f, "{value}"),
            Reply::Bulk(bytes) => write!(f, "\"{:.200}\"", bytes.escape_ascii().to_string()),
            Reply::Verbatim(bytes) => write!(f, "={}", bytes.escape_ascii()),
            Reply::Typed(text) => write!(f, "{}", text.escape_ascii()),
            Reply::Null => write!(f, "nil"),
            Reply::NullArray => write!(f, "nil array"),
            Reply::Array(items) => write!(f, "{:?}", &items[..items.len().min(50)]),
            Reply::Set(items) | Reply::Unordered(items) => {
                write!(f, "~{:?}", &items[..items.len().min(50)])
            }
            Reply::Map(items) => write!(f, "%{items:?}"),
            Reply::Push(items) => write!(f, ">{items:?}"),
        }
    }
}
