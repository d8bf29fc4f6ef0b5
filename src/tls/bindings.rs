//! Two functions of OpenSSL that the `openssl` crate does not wrap.

use std::ffi::{c_int, c_long, c_void};
use std::ptr::null_mut;

use foreign_types::ForeignType;
use openssl::error::ErrorStack;
use openssl::ssl::SslContextBuilder;
use openssl::x509::X509;
use openssl_sys as sys;

unsafe extern "C" {
    fn PEM_read_bio_X509_AUX(
        input: *mut sys::BIO,
        reused: *mut *mut sys::X509,
        ask_passphrase: sys::pem_password_cb,
        passphrase: *mut c_void,
    ) -> *mut sys::X509;

    fn SSL_CTX_set_timeout(context: *mut sys::SSL_CTX, seconds: c_long) -> c_long;
}

/// Reads plain certificates, and trusted ones with the uses that each is trusted or rejected for.
/// `None` if one is damaged.
pub fn read_certificates(pem: &[u8]) -> Option<Vec<X509>> {
    sys::init();
    let len = c_int::try_from(pem.len()).ok()?;
    let mut certificates = Vec::new();
    // SAFETY: `input` only reads `pem`, and is freed here. Each certificate is new, and so ours.
    unsafe {
        let input = sys::BIO_new_mem_buf(pem.as_ptr().cast(), len);
        if input.is_null() {
            return None;
        }
        loop {
            // With a passphrase, even an empty one, it never asks at the terminal.
            let next =
                PEM_read_bio_X509_AUX(input, null_mut(), None, c"".as_ptr().cast_mut().cast());
            if next.is_null() {
                break;
            }
            certificates.push(X509::from_ptr(next));
        }
        sys::BIO_free_all(input);
    }
    let is_at_end = ErrorStack::get().errors().last()?.reason_code() == sys::PEM_R_NO_START_LINE;
    is_at_end.then_some(certificates)
}

pub fn set_session_lifetime(builder: &mut SslContextBuilder, seconds: i32) {
    // SAFETY: the context is live, and nobody shares it yet.
    unsafe { SSL_CTX_set_timeout(builder.as_ptr(), seconds.into()) };
}
