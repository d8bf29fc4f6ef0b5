//! The settings of `cjson`, which last for one script.

use mlua::{LightUserData, Value};

/// Both directions recurse, so a script cannot raise its limits past this.
const MAX_DEPTH: i64 = 1000;

/// The field of a metatable that makes an empty table an array.
pub const ARRAY_MARK: &str = "__is_cjson_array";
pub const NULL: Value = Value::LightUserData(LightUserData(std::ptr::null_mut()));

/// Each is a number, so that one function can read and change any.
#[derive(Clone, Copy)]
pub enum Setting {
    SparseIsObject,
    SparseRatio,
    SparseSafe,
    EncodeDepth,
    DecodeDepth,
    Precision,
    KeepsBuffer,
    /// Zero refuses, one writes them as they are, two writes null.
    EncodesInvalid,
    DecodesInvalid,
    MarksArrays,
}

#[derive(Clone, Copy)]
pub struct Options(pub [i64; 10]);

impl Default for Options {
    fn default() -> Self {
        Self([0, 2, 10, MAX_DEPTH, MAX_DEPTH, 14, 1, 0, 1, 0])
    }
}

impl Options {
    pub fn get(&self, setting: Setting) -> i64 {
        self.0[setting as usize]
    }

    pub fn allows_depth(&self, setting: Setting, depth: i64) -> bool {
        depth <= self.get(setting).min(MAX_DEPTH)
    }
}
