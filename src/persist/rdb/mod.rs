//! Redis's own format, RDB: whole dumps, and the payloads of `DUMP` and `RESTORE`.

mod compact;
mod foreign;
mod read;
mod source;
mod write;

pub use self::read::{PayloadError, payload_type, read, read_payload};
pub use self::write::{payload, write};

static CHECKSUM: crc::Crc<u64, crc::Table<16>> =
    crc::Crc::<u64, crc::Table<16>>::new(&crc::CRC_64_REDIS);

/// The types of value that we hold.
const STRING: u8 = 0;
const SET: u8 = 2;
const INTSET: u8 = 11;
const LISTPACK_SET: u8 = 20;

/// What stands in place of a type.
/// Modules' data about the next key in Redis, and a cluster's transfer of slots in Valkey.
const KEY_DATA_OR_IMPORT: u8 = 243;
const SLOT_INFO: u8 = 244;
const FUNCTION: u8 = 245;
const MODULE_DATA: u8 = 247;
const IDLE: u8 = 248;
const FREQUENCY: u8 = 249;
const FIELD: u8 = 250;
const SIZES: u8 = 251;
const DEADLINE_MILLIS: u8 = 252;
const DEADLINE_SECONDS: u8 = 253;
const SELECT: u8 = 254;
const END: u8 = 255;

/// The field that says in which database the replication stream goes on.
const STREAM_DB: &[u8] = b"repl-stream-db";
