//! Numbers as text, in the two ways that Redis's Lua has.

use std::ffi::c_char;

/// Luau's buffers for the two functions below hold 48 and 30 bytes.
const ROOM: usize = 30;

/// Lua 5.1's form, which is C's `%.14g`, with so many digits.
pub fn push_rounded(out: &mut impl Extend<u8>, number: f64, digits: u8) {
    let whole = number as i64;
    if digits == 14 && whole != 0 && whole as f64 == number && whole.unsigned_abs() < 10u64.pow(14)
    {
        return out.extend(itoa::Buffer::new().format(whole).bytes());
    }
    let mut text = [0u8; ROOM];
    let digits = libc::c_int::from(digits.min(17));
    // SAFETY: the format takes an `int` and a `double`, and at most `ROOM` bytes are written.
    let len =
        unsafe { libc::snprintf(text.as_mut_ptr().cast(), ROOM, c"%.*g".as_ptr(), digits, number) };
    out.extend(text.into_iter().take(len as usize));
}

pub fn with_shortest<R>(number: f64, read: impl FnOnce(&[u8]) -> R) -> R {
    if number.abs() <= (1u64 << 62) as f64 && number as i64 as f64 == number {
        return read(itoa::Buffer::new().format(number as i64).as_bytes());
    }
    read(shortest(number).as_bytes())
}

/// The shortest form that reads back the same, which a command's argument takes.
pub fn shortest(number: f64) -> String {
    if number.is_nan() {
        return if number.is_sign_negative() { "-nan" } else { "nan" }.into();
    }
    if number.abs() <= (1u64 << 62) as f64 && number.fract() == 0.0 {
        return (number as i64).to_string();
    }
    let scientific = format!("{number:e}");
    let Some((mantissa, exponent)) = scientific.split_once('e') else { return scientific };
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let zeros = exponent + 1 - digits;
    let is_plain = if zeros >= 0 { zeros < 8 } else { zeros > -7 || exponent.abs() < 4 };
    if is_plain { number.to_string() } else { format!("{mantissa}e{exponent:+}") }
}

/// # Safety
/// `buffer` has room for `text`.
unsafe fn fill(buffer: *mut c_char, text: &[u8]) -> *mut c_char {
    // SAFETY: the caller's promise.
    unsafe {
        std::ptr::copy_nonoverlapping(text.as_ptr().cast(), buffer, text.len());
        buffer.add(text.len())
    }
}

// Luau prints the shortest form, so `1e15 .. ''` and `tostring(1/3)` would differ from Redis, and
// it has no hook for that. These are the only two symbols of its `lnumprint.cpp`. With both defined
// here the linker leaves that file out.

#[unsafe(export_name = "_Z12luai_num2strPcd")]
unsafe extern "C" fn luai_num2str(buffer: *mut c_char, number: f64) -> *mut c_char {
    let mut text = smallvec::SmallVec::<[u8; 32]>::new();
    push_rounded(&mut text, number, 14);
    // SAFETY: `text` is shorter than `ROOM`.
    unsafe { fill(buffer, &text) }
}

#[cfg_attr(
    all(target_pointer_width = "64", not(target_vendor = "apple")),
    unsafe(export_name = "_Z12luai_int2strPcl")
)]
#[cfg_attr(
    any(not(target_pointer_width = "64"), target_vendor = "apple"),
    unsafe(export_name = "_Z12luai_int2strPcx")
)]
unsafe extern "C" fn luai_int2str(buffer: *mut c_char, number: i64) -> *mut c_char {
    // SAFETY: an `i64` has 20 characters at most.
    unsafe { fill(buffer, itoa::Buffer::new().format(number).as_bytes()) }
}
