//! The kinds of value that a setting can have: how each is read, and shown.

use std::ffi::OsStr;
use std::fmt;
use std::net::IpAddr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::str::FromStr;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Invalid {
    #[error("argument must be 'yes' or 'no'")]
    NotFlag,
    #[error("argument couldn't be parsed into an integer")]
    NotInteger,
    #[error("argument must be a memory value")]
    NotSize,
    #[error("argument must be between {0} and {1} inclusive")]
    Range(i64, i64),
    #[error("argument(s) must be one of the following: {}", .0.join(", "))]
    Choice(&'static [&'static str]),
    #[error("{0}")]
    Other(&'static str),
    /// It names the part at fault.
    #[error("{0}")]
    Named(String),
}

pub trait Kind<T> {
    /// Whether the value is several words.
    const IS_LIST: bool = false;
    fn read(&self, text: &[u8], value: &mut T) -> Result<(), Invalid>;
    fn show(&self, value: &T) -> Vec<u8>;
}

pub(super) fn words(text: &[u8]) -> Result<Vec<&str>, Invalid> {
    let text = str::from_utf8(text).map_err(|_| Invalid::Other("argument must be valid UTF-8"))?;
    Ok(text.split_ascii_whitespace().collect())
}

fn joined(items: impl Iterator<Item = String>) -> Vec<u8> {
    items.collect::<Vec<_>>().join(" ").into()
}

pub struct Flag;

impl Kind<bool> for Flag {
    fn read(&self, text: &[u8], value: &mut bool) -> Result<(), Invalid> {
        *value = text.eq_ignore_ascii_case(b"yes");
        (*value || text.eq_ignore_ascii_case(b"no")).then_some(()).ok_or(Invalid::NotFlag)
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

fn within<T: TryFrom<i64>>(number: i64, min: i64, max: i64) -> Result<T, Invalid> {
    let fitting = Some(number).filter(|number| (min..=max).contains(number));
    fitting.and_then(|number| number.try_into().ok()).ok_or(Invalid::Range(min, max))
}

pub struct Int(pub i64, pub i64);

impl<T: TryFrom<i64> + ToString> Kind<T> for Int {
    fn read(&self, text: &[u8], value: &mut T) -> Result<(), Invalid> {
        let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        *value = within(number.ok_or(Invalid::NotInteger)?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

fn parse_size(text: &[u8]) -> Option<i64> {
    let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let unit = match &text[digits..].to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1_000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(&text[..digits]).ok()?.parse::<i64>().ok()?.checked_mul(unit)
}

/// Bytes, with an optional unit.
pub struct Size(pub i64, pub i64);

impl Kind<usize> for Size {
    fn read(&self, text: &[u8], value: &mut usize) -> Result<(), Invalid> {
        *value = within(parse_size(text).ok_or(Invalid::NotSize)?, self.0, self.1)?;
        Ok(())
    }

    fn show(&self, value: &usize) -> Vec<u8> {
        value.to_string().into()
    }
}

/// Bytes, or a part of another setting's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Share {
    Bytes(usize),
    Percent(u8),
}

impl Default for Share {
    fn default() -> Self {
        Self::Bytes(0)
    }
}

impl Share {
    pub fn bytes_of(self, whole: usize) -> usize {
        match self {
            Share::Bytes(bytes) => bytes,
            Share::Percent(percent) => (whole as u128 * u128::from(percent) / 100) as usize,
        }
    }
}

pub struct SizeOrPercent;

impl Kind<Share> for SizeOrPercent {
    fn read(&self, text: &[u8], value: &mut Share) -> Result<(), Invalid> {
        let invalid = Invalid::Other("argument must be a memory or percent value");
        let Some(digits) = text.strip_suffix(b"%") else {
            *value = Share::Bytes(within(parse_size(text).ok_or(invalid)?, 0, i64::MAX)?);
            return Ok(());
        };
        *value = match str::from_utf8(digits).ok().and_then(|it| it.parse::<u64>().ok()) {
            None => return Err(invalid),
            Some(0) => Share::Bytes(0),
            Some(percent @ ..=100) => Share::Percent(percent as u8),
            Some(_) => {
                return Err(Invalid::Other("percentage argument must be less or equal to 100"));
            }
        };
        Ok(())
    }

    fn show(&self, value: &Share) -> Vec<u8> {
        match value {
            Share::Bytes(bytes) => bytes.to_string().into(),
            Share::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

pub struct Mode;

impl Kind<u32> for Mode {
    fn read(&self, text: &[u8], value: &mut u32) -> Result<(), Invalid> {
        let mode = str::from_utf8(text).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        let invalid = Invalid::Other("argument must be an octal mode from 0 to 777");
        *value = mode.filter(|&mode| mode <= 0o777).ok_or(invalid)?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub struct OneOf(pub &'static [&'static str]);

impl Kind<&'static str> for OneOf {
    fn read(&self, text: &[u8], value: &mut &'static str) -> Result<(), Invalid> {
        let found = self.0.iter().find(|choice| text.eq_ignore_ascii_case(choice.as_bytes()));
        *value = found.ok_or(Invalid::Choice(self.0))?;
        Ok(())
    }

    fn show(&self, value: &&'static str) -> Vec<u8> {
        value.as_bytes().into()
    }
}

/// Whether the server answers as a cluster of one node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClusterMode {
    #[default]
    Off,
    /// One node that owns every slot, and checks nothing.
    Single,
    Static,
}

pub struct ClusterModes;

impl ClusterModes {
    const NAMES: &[&str] = &["no", "single", "static"];
}

impl Kind<ClusterMode> for ClusterModes {
    fn read(&self, text: &[u8], value: &mut ClusterMode) -> Result<(), Invalid> {
        if text.eq_ignore_ascii_case(b"yes") {
            return Err(Invalid::Other(
                "there is no cluster bus; 'cluster-enabled static' shards by a map, and \
                 'cluster-enabled single' serves cluster clients from one node",
            ));
        }
        let mut name = "";
        OneOf(Self::NAMES).read(text, &mut name)?;
        *value = match name {
            "single" => ClusterMode::Single,
            "static" => ClusterMode::Static,
            _ => ClusterMode::Off,
        };
        Ok(())
    }

    fn show(&self, value: &ClusterMode) -> Vec<u8> {
        Self::NAMES[*value as usize].into()
    }
}

pub struct Text;

impl Kind<Vec<u8>> for Text {
    fn read(&self, text: &[u8], value: &mut Vec<u8>) -> Result<(), Invalid> {
        *value = text.into();
        Ok(())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

impl Kind<PathBuf> for Text {
    fn read(&self, text: &[u8], value: &mut PathBuf) -> Result<(), Invalid> {
        *value = OsStr::from_bytes(text).into();
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().into()
    }
}

pub struct FileName;

impl Kind<PathBuf> for FileName {
    fn read(&self, text: &[u8], value: &mut PathBuf) -> Result<(), Invalid> {
        if text.is_empty() || text.contains(&b'/') {
            return Err(Invalid::Other("argument must be a file name, not a path"));
        }
        Text.read(text, value)
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        Text.show(value)
    }
}

/// A host name or an address, or nothing. It is printed in `INFO` and the log as it is.
pub struct Host;

impl Kind<String> for Host {
    fn read(&self, text: &[u8], value: &mut String) -> Result<(), Invalid> {
        let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b".:-_%".contains(byte);
        if text.len() > 255 || !text.iter().all(is_plain) {
            return Err(Invalid::Other("argument must be a host name or an IP address"));
        }
        *value = String::from_utf8_lossy(text).into();
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.as_bytes().into()
    }
}

/// An IP address, or nothing.
pub struct Address;

impl Kind<Option<IpAddr>> for Address {
    fn read(&self, text: &[u8], value: &mut Option<IpAddr>) -> Result<(), Invalid> {
        let address = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        if address.is_none() && !text.is_empty() {
            return Err(Invalid::Other("argument must be an IP address"));
        }
        *value = address;
        Ok(())
    }

    fn show(&self, value: &Option<IpAddr>) -> Vec<u8> {
        value.map(|address| address.to_string().into()).unwrap_or_default()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bind {
    pub address: String,
    /// The server starts even if the machine has no such address.
    pub optional: bool,
}

pub struct Addresses;

impl Kind<Vec<Bind>> for Addresses {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Vec<Bind>) -> Result<(), Invalid> {
        let bind = |word: &str| Bind {
            address: word.strip_prefix('-').unwrap_or(word).into(),
            optional: word.starts_with('-'),
        };
        *value = words(text)?.into_iter().map(bind).collect();
        Ok(())
    }

    fn show(&self, value: &Vec<Bind>) -> Vec<u8> {
        joined(
            value.iter().map(|it| format!("{}{}", if it.optional { "-" } else { "" }, it.address)),
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// `None` for `NO ONE`.
    pub fn parse(host: &[u8], port: &[u8]) -> Result<Option<Self>, Invalid> {
        if host.eq_ignore_ascii_case(b"no") && port.eq_ignore_ascii_case(b"one") {
            return Ok(None);
        }
        let mut endpoint = Self { host: String::new(), port: 0 };
        let bad_port = |_| Invalid::Other("Invalid master port");
        Int(0, 65535).read(port, &mut endpoint.port).map_err(bad_port)?;
        Host.read(host, &mut endpoint.host)?;
        let named = !endpoint.host.is_empty();
        named.then_some(Some(endpoint)).ok_or(Invalid::Other("the host name is empty"))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}:{}", self.host, self.port)
    }
}

/// `host:port`. An IPv6 address may stand in brackets.
impl FromStr for Endpoint {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let (host, port) = text.rsplit_once(':').unwrap_or_default();
        let parsed = Self::parse(host.trim_matches(['[', ']']).as_bytes(), port.as_bytes());
        let endpoint = parsed.ok().flatten().filter(|endpoint| endpoint.port > 0);
        endpoint.ok_or_else(|| Invalid::Named(format!("'{text}' is not host:port")))
    }
}

pub struct Endpoints;

impl Kind<Vec<Endpoint>> for Endpoints {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Vec<Endpoint>) -> Result<(), Invalid> {
        *value = words(text)?.into_iter().map(str::parse).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<Endpoint>) -> Vec<u8> {
        joined(value.iter().map(Endpoint::to_string))
    }
}

pub struct Primary;

impl Kind<Option<Endpoint>> for Primary {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Option<Endpoint>) -> Result<(), Invalid> {
        *value = match words(text)?[..] {
            [] => None,
            [host, port] => Endpoint::parse(host.as_bytes(), port.as_bytes())?,
            _ => return Err(Invalid::Other("argument must be a host and a port")),
        };
        Ok(())
    }

    fn show(&self, value: &Option<Endpoint>) -> Vec<u8> {
        joined(value.iter().map(|primary| format!("{} {}", primary.host, primary.port)))
    }
}

/// Pairs of seconds and changes.
pub struct SavePoints;

impl Kind<Vec<(u64, u64)>> for SavePoints {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Vec<(u64, u64)>) -> Result<(), Invalid> {
        let point = |pair: &[&str]| {
            Some((pair[0].parse().ok().filter(|&seconds| seconds > 0)?, pair.get(1)?.parse().ok()?))
        };
        let points: Option<_> = words(text)?.chunks(2).map(point).collect();
        *value = points.ok_or(Invalid::Other("Invalid save parameters"))?;
        Ok(())
    }

    fn show(&self, value: &Vec<(u64, u64)>) -> Vec<u8> {
        joined(value.iter().map(|(seconds, changes)| format!("{seconds} {changes}")))
    }
}

pub struct Percentiles;

impl Kind<Vec<f64>> for Percentiles {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Vec<f64>) -> Result<(), Invalid> {
        let percentile = |word: &str| match word.parse::<f64>() {
            Ok(number @ 0.0..=100.0) => Ok(number),
            Ok(number) if !number.is_nan() => Err(Invalid::Other(
                "latency-tracking-info-percentiles parameters should sit between [0.0,100.0]",
            )),
            _ => Err(Invalid::Other("Invalid latency-tracking-info-percentiles parameters")),
        };
        *value = words(text)?.into_iter().map(percentile).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<f64>) -> Vec<u8> {
        joined(value.iter().map(f64::to_string))
    }
}

/// Zero is no limit.
#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

/// Changes only the classes that it names.
pub struct ByClass;

impl Kind<OutputLimits> for ByClass {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut OutputLimits) -> Result<(), Invalid> {
        for group in words(text)?.chunks(4) {
            let &[class, hard, soft, seconds] = group else {
                return Err(Invalid::Other(
                    "Wrong number of arguments in buffer limit configuration.",
                ));
            };
            let limit = match &class.to_ascii_lowercase()[..] {
                "normal" => &mut value.normal,
                "replica" | "slave" => &mut value.replica,
                "pubsub" => &mut value.pubsub,
                _ => {
                    let why = "Invalid client class specified in buffer limit configuration.";
                    return Err(Invalid::Other(why));
                }
            };
            Size(0, i64::MAX).read(hard.as_bytes(), &mut limit.hard)?;
            Size(0, i64::MAX).read(soft.as_bytes(), &mut limit.soft)?;
            Int(0, i32::MAX.into()).read(seconds.as_bytes(), &mut limit.soft_seconds)?;
        }
        Ok(())
    }

    fn show(&self, value: &OutputLimits) -> Vec<u8> {
        let classes =
            [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)];
        let show = |(class, it): (_, OutputLimit)| {
            format!("{class} {} {} {}", it.hard, it.soft, it.soft_seconds)
        };
        joined(classes.into_iter().map(show))
    }
}

pub struct TlsVersions;

impl Kind<Vec<&'static str>> for TlsVersions {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Vec<&'static str>) -> Result<(), Invalid> {
        let version = |word: &str| {
            let mut version = "";
            OneOf(&["TLSv1.2", "TLSv1.3"]).read(word.as_bytes(), &mut version).map(|()| version)
        };
        *value = words(text)?.into_iter().map(version).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn show(&self, value: &Vec<&'static str>) -> Vec<u8> {
        value.join(" ").into()
    }
}

/// How to stop.
#[derive(Clone, Copy, Default)]
pub struct Stop {
    /// Whether to take a snapshot; by default, if the settings ask for any.
    pub save: Option<bool>,
    /// Stop even if that fails.
    pub force: bool,
    /// Do not wait for replicas to catch up.
    pub now: bool,
}

pub struct StopWords;

impl Kind<Stop> for StopWords {
    const IS_LIST: bool = true;

    fn read(&self, text: &[u8], value: &mut Stop) -> Result<(), Invalid> {
        *value = Stop::default();
        for word in words(text)? {
            let mut choice = "";
            OneOf(&["default", "save", "nosave", "now", "force"])
                .read(word.as_bytes(), &mut choice)?;
            value.now |= choice == "now";
            value.force |= choice == "force";
            let saves = choice == "save";
            if choice.ends_with("save") && value.save.replace(saves) == Some(!saves) {
                return Err(Invalid::Other(
                    "shutdown options SAVE and NOSAVE can't be used simultaneously",
                ));
            }
        }
        Ok(())
    }

    fn show(&self, value: &Stop) -> Vec<u8> {
        let all = [
            (value.save == Some(true), "save"),
            (value.save == Some(false), "nosave"),
            (value.now, "now"),
            (value.force, "force"),
        ];
        let text = joined(all.into_iter().filter(|word| word.0).map(|word| word.1.into()));
        if text.is_empty() { "default".into() } else { text }
    }
}
