//! TLS from Redis's `tls-*` settings, on OpenSSL. Many of the certificates that Redis users have
//! are ones that rustls refuses, and it does not check an authority's dates.

mod bindings;

use std::fmt::Display;
use std::io;
use std::net::{IpAddr, TcpStream};
use std::path::Path;

use openssl::dh::Dh;
use openssl::pkey::PKey;
use openssl::ssl::{
    Ssl, SslContext, SslContextBuilder, SslMethod, SslMode, SslOptions, SslRef,
    SslSessionCacheMode, SslStream, SslVerifyMode, SslVersion,
};
use openssl::x509::store::{X509Store, X509StoreBuilder};
use openssl::x509::verify::X509VerifyFlags;
use openssl::x509::{X509, X509VerifyResult};
use parking_lot::RwLock;

use crate::config::Config;

/// OpenSSL's verdicts on a certificate that is for another host name, or another address.
const WRONG_NAME: [i32; 2] = [62, 64];

/// Where Linux distributions keep their policy.
const SYSTEM_POLICIES: [&str; 2] = ["/etc/ssl/openssl.cnf", "/etc/pki/tls/openssl.cnf"];

/// Points the OpenSSL that is built in at the system's policy. It looks only under its own prefix.
///
/// # Safety
/// The process has no other thread.
pub unsafe fn adopt_system_policy() {
    let policy = SYSTEM_POLICIES.iter().find(|path| Path::new(path).is_file());
    if let Some(policy) = policy.filter(|_| std::env::var_os("OPENSSL_CONF").is_none()) {
        // SAFETY: the caller's promise.
        unsafe { std::env::set_var("OPENSSL_CONF", policy) };
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot set up TLS: {setting}: {why}")]
pub struct TlsError {
    setting: &'static str,
    why: String,
}

fn blame<E: Display>(setting: &'static str) -> impl Fn(E) -> TlsError {
    move |why| TlsError { setting, why: why.to_string() }
}

/// A setting that names a file.
#[derive(Clone, Copy)]
struct Source<'a>(&'static str, &'a Path);

impl Source<'_> {
    fn read<T, E: Display>(
        self,
        config: &Config,
        parse: impl Fn(&[u8]) -> Result<T, E>,
    ) -> Result<T, TlsError> {
        let path = config.resolve(self.1).ok_or("it is not set").map_err(blame(self.0))?;
        let parsed = std::fs::read(&path)
            .map_err(|why| why.to_string())
            .and_then(|pem| parse(&pem).map_err(|why| why.to_string()));
        parsed.map_err(|why| format!("{}: {why}", path.display())).map_err(blame(self.0))
    }
}

fn certificates(pem: &[u8]) -> Result<Vec<X509>, &'static str> {
    bindings::read_certificates(pem)
        .filter(|all| !all.is_empty())
        .ok_or("it holds no certificate in PEM")
}

/// `.crt`, `.pem`, or a name that `openssl rehash` gives.
fn is_trusted_name(path: &Path) -> bool {
    let stem = path.file_stem().unwrap_or_default().as_encoded_bytes();
    let extension = path.extension().unwrap_or_default().as_encoded_bytes();
    let is_hash = stem.len() == 8 && stem.iter().all(u8::is_ascii_hexdigit);
    let is_number = !extension.is_empty() && extension.iter().all(u8::is_ascii_digit);
    matches!(extension, b"crt" | b"pem") || (is_hash && is_number)
}

fn authorities(config: &Config) -> Result<Vec<X509>, TlsError> {
    let mut trusted = Vec::new();
    let folder = config.resolve(&config.tls_ca_cert_dir);
    if let Some(folder) = &folder {
        for entry in std::fs::read_dir(folder).map_err(blame("tls-ca-cert-dir"))?.flatten() {
            let path = entry.path();
            match is_trusted_name(&path)
                .then(|| Source("tls-ca-cert-dir", &path).read(config, certificates))
            {
                Some(Ok(found)) => trusted.extend(found),
                Some(Err(error)) => tracing::warn!("Not trusting {}", error.why),
                None if path.is_dir() => {}
                None => tracing::warn!(
                    "Not trusting {}: its name is no hash, and ends in neither .crt nor .pem",
                    path.display()
                ),
            }
        }
    }
    if folder.is_none() || config.resolve(&config.tls_ca_cert_file).is_some() {
        trusted.extend(
            Source("tls-ca-cert-file", &config.tls_ca_cert_file).read(config, certificates)?,
        );
    }
    Ok(trusted)
}

fn store(authorities: Vec<X509>) -> Result<X509Store, openssl::error::ErrorStack> {
    let mut store = X509StoreBuilder::new()?;
    let has_issuer =
        |it: &X509| authorities.iter().any(|issuer| issuer.issued(it) == X509VerifyResult::OK);
    // An intermediate that is given without its root is trusted for itself.
    if !authorities.iter().all(has_issuer) {
        store.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
    }
    authorities.into_iter().try_for_each(|authority| store.add_cert(authority))?;
    Ok(store.build())
}

fn set_identity(
    builder: &mut SslContextBuilder,
    config: &Config,
    chain: Source,
    key: Source,
    passphrase: &[u8],
) -> Result<(), TlsError> {
    let mut certificates = chain.read(config, certificates)?.into_iter();
    certificates
        .next()
        .map_or(Ok(()), |own| builder.set_certificate(&own))
        .map_err(blame(chain.0))?;
    certificates
        .try_for_each(|issuer| builder.add_extra_chain_cert(issuer))
        .map_err(blame(chain.0))?;
    let give_passphrase = |room: &mut [u8]| {
        let len = passphrase.len().min(room.len());
        room[..len].copy_from_slice(&passphrase[..len]);
        Ok(len)
    };
    let unreadable = |_| "it holds no key in PEM, or the passphrase is wrong";
    let secret = key.read(config, |pem| {
        PKey::private_key_from_pem_callback(pem, give_passphrase).map_err(unreadable)
    })?;
    let paired = builder.set_private_key(&secret).and_then(|()| builder.check_private_key());
    paired.map_err(|_| format!("it is not the key of {}", chain.0)).map_err(blame(key.0))
}

fn set_own_identity(builder: &mut SslContextBuilder, config: &Config) -> Result<(), TlsError> {
    let chain = Source("tls-cert-file", &config.tls_cert_file);
    set_identity(
        builder,
        config,
        chain,
        Source("tls-key-file", &config.tls_key_file),
        &config.tls_key_pass,
    )
}

/// What both ends have in common.
fn builder(config: &Config, method: SslMethod) -> Result<SslContextBuilder, TlsError> {
    let mut builder = SslContext::builder(method).map_err(blame("tls-port"))?;
    builder.set_mode(
        SslMode::AUTO_RETRY
            | SslMode::ACCEPT_MOVING_WRITE_BUFFER
            | SslMode::ENABLE_PARTIAL_WRITE
            | SslMode::RELEASE_BUFFERS,
    );
    builder.set_read_ahead(true);
    builder.set_options(SslOptions::NO_COMPRESSION | SslOptions::NO_RENEGOTIATION);
    // The system's policy may ask for more.
    if builder.min_proto_version() != Some(SslVersion::TLS1_3) {
        builder.set_min_proto_version(Some(SslVersion::TLS1_2)).map_err(blame("tls-protocols"))?;
    }
    for (name, off) in [("TLSv1.2", SslOptions::NO_TLSV1_2), ("TLSv1.3", SslOptions::NO_TLSV1_3)] {
        if !config.tls_protocols.is_empty() && !config.tls_protocols.contains(&name) {
            builder.set_options(off);
        }
    }
    if let Some(list) = cipher_list("tls-ciphers", &config.tls_ciphers)? {
        builder.set_cipher_list(list).map_err(blame("tls-ciphers"))?;
    }
    if let Some(list) = cipher_list("tls-ciphersuites", &config.tls_ciphersuites)? {
        builder.set_ciphersuites(list).map_err(blame("tls-ciphersuites"))?;
    }
    Ok(builder)
}

fn cipher_list<'a>(setting: &'static str, text: &'a [u8]) -> Result<Option<&'a str>, TlsError> {
    let list = str::from_utf8(text).ok().filter(|list| !list.contains('\0'));
    Ok(Some(list.ok_or("it is not text").map_err(blame(setting))?).filter(|list| !list.is_empty()))
}

fn set_authorities(builder: &mut SslContextBuilder, config: &Config) -> Result<(), TlsError> {
    builder.set_cert_store(store(authorities(config)?).map_err(blame("tls-ca-cert-file"))?);
    Ok(())
}

fn server(config: &Config) -> Result<SslContext, TlsError> {
    let mut builder = builder(config, SslMethod::tls_server())?;
    set_own_identity(&mut builder, config)?;
    match config.tls_auth_clients {
        // The authorities still complete the server's own chain.
        "no" => _ = set_authorities(&mut builder, config),
        mode => {
            set_authorities(&mut builder, config)?;
            let insistence = if mode == "yes" {
                SslVerifyMode::FAIL_IF_NO_PEER_CERT
            } else {
                SslVerifyMode::NONE
            };
            builder.set_verify(SslVerifyMode::PEER | insistence);
        }
    }
    if config.tls_prefer_own_ciphers {
        builder.set_options(SslOptions::CIPHER_SERVER_PREFERENCE);
    }
    if config.resolve(&config.tls_dh_params_file).is_some() {
        let parse = |pem: &[u8]| Dh::params_from_pem(pem).or(Err("it holds no parameters in PEM"));
        let source = Source("tls-dh-params-file", &config.tls_dh_params_file);
        let parameters = source.read(config, parse)?;
        builder.set_tmp_dh(&parameters).map_err(blame(source.0))?;
    }
    if config.tls_caches_sessions {
        builder.set_session_cache_size(config.tls_session_cache_size);
        bindings::set_session_lifetime(&mut builder, config.tls_session_seconds);
    } else {
        builder.set_session_cache_mode(SslSessionCacheMode::OFF);
    }
    builder.set_session_id_context(b"redis-set").map_err(blame("tls-port"))?;
    Ok(builder.build())
}

/// It shows its client certificate, or else its server's, or none.
fn client(config: &Config) -> Result<SslContext, TlsError> {
    let mut builder = builder(config, SslMethod::tls_client())?;
    set_authorities(&mut builder, config)?;
    builder.set_verify(SslVerifyMode::PEER);
    if config.resolve(&config.tls_client_cert_file).is_some() {
        let chain = Source("tls-client-cert-file", &config.tls_client_cert_file);
        let key = Source("tls-client-key-file", &config.tls_client_key_file);
        set_identity(&mut builder, config, chain, key, &config.tls_client_key_pass)?;
    } else if config.resolve(&config.tls_cert_file).is_some() {
        set_own_identity(&mut builder, config)?;
    }
    Ok(builder.build())
}

/// Why a handshake failed, in a few words.
fn explain(error: &openssl::ssl::Error, session: &SslRef) -> String {
    let reason = error.ssl_error().and_then(|stack| stack.errors().first()?.reason());
    match session.verify_result() {
        X509VerifyResult::OK => reason.map_or_else(|| error.to_string(), String::from),
        verdict => format!("its certificate is refused: {}", verdict.error_string()),
    }
}

/// What the TLS port shows and trusts. Connections that are open keep what they began with.
pub struct Tls(RwLock<Option<SslContext>>);

impl Tls {
    pub fn new(config: &Config) -> Result<Self, TlsError> {
        Ok(Self(RwLock::new((config.tls_port != 0).then(|| server(config)).transpose()?)))
    }

    /// Reads the files again. If that fails, nothing changes.
    pub fn renew(&self, config: &Config) -> Result<(), TlsError> {
        if config.tls_replication || config.tls_migration {
            client(config)?;
        }
        *self.0.write() = Self::new(config)?.0.into_inner();
        Ok(())
    }

    pub async fn accept(
        &self,
        socket: tokio::net::TcpStream,
    ) -> io::Result<tokio_openssl::SslStream<tokio::net::TcpStream>> {
        let context = self.0.read().clone().ok_or(io::ErrorKind::Unsupported)?;
        let mut stream = tokio_openssl::SslStream::new(Ssl::new(&context)?, socket)?;
        match std::pin::Pin::new(&mut stream).accept().await {
            Ok(()) => Ok(stream),
            Err(error) => Err(io::Error::other(explain(&error, stream.ssl()))),
        }
    }
}

/// Shakes hands with another server, whose certificate must name `host` unless the settings say no.
pub fn connect(config: &Config, host: &str, socket: TcpStream) -> io::Result<SslStream<TcpStream>> {
    let mut session = Ssl::new(&*client(config).map_err(io::Error::other)?)?;
    let address = host.parse::<IpAddr>();
    if address.is_err() {
        session.set_hostname(host)?;
    }
    match address {
        _ if !config.tls_verify_name => {}
        Ok(address) => session.param_mut().set_ip(address)?,
        Err(_) => session.param_mut().set_host(host)?,
    }
    let mut stream = SslStream::new(session, socket)?;
    let Err(error) = stream.connect() else { return Ok(stream) };
    if WRONG_NAME.contains(&stream.ssl().verify_result().as_raw()) {
        let remedy = "with tls-verify-primary-name no, only its chain is checked";
        return Err(io::Error::other(format!("its certificate does not name {host}; {remedy}")));
    }
    Err(io::Error::other(format!("the TLS handshake failed: {}", explain(&error, stream.ssl()))))
}
