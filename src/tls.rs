//! TLS from Redis's `tls-*` settings, for listening and for the link to a primary.

use std::fmt::Display;
use std::io;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::crypto::aws_lc_rs::default_provider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    self, ClientConfig, ClientConnection, RootCertStore, ServerConfig, SupportedProtocolVersion,
};

use crate::config::Config;

#[derive(Debug, thiserror::Error)]
#[error("cannot set up TLS: {setting}: {why}")]
pub struct TlsError {
    setting: &'static str,
    why: String,
}

fn blame<E: Display>(setting: &'static str) -> impl Fn(E) -> TlsError {
    move |why| TlsError { setting, why: why.to_string() }
}

fn read<T: PemObject>(
    config: &Config,
    setting: &'static str,
    path: &Path,
) -> Result<Vec<T>, TlsError> {
    let path = config.resolve(path).ok_or("it is not set").map_err(blame(setting))?;
    let items = T::pem_file_iter(&path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let items =
        items.map_err(|why| format!("{}: {why}", path.display())).map_err(blame(setting))?;
    let none = || format!("{} holds no usable PEM section", path.display());
    Some(items).filter(|items| !items.is_empty()).ok_or_else(none).map_err(blame(setting))
}

fn authorities(config: &Config) -> Result<Arc<RootCertStore>, TlsError> {
    let mut roots = RootCertStore::empty();
    let folder = config.resolve(&config.tls_ca_cert_dir);
    if let Some(folder) = &folder {
        let entries = std::fs::read_dir(folder).map_err(blame("tls-ca-cert-dir"))?;
        let files: Vec<PathBuf> = entries.flatten().map(|entry| entry.path()).collect();
        let certificates = files.iter().flat_map(CertificateDer::pem_file_iter).flatten();
        roots.add_parsable_certificates(certificates.flatten());
    }
    if folder.is_none() || !config.tls_ca_cert_file.as_os_str().is_empty() {
        for certificate in read(config, "tls-ca-cert-file", &config.tls_ca_cert_file)? {
            roots.add(certificate).map_err(blame("tls-ca-cert-file"))?;
        }
    }
    Ok(Arc::new(roots))
}

fn versions(config: &Config) -> Vec<&'static SupportedProtocolVersion> {
    let all = [("TLSv1.2", &rustls::version::TLS12), ("TLSv1.3", &rustls::version::TLS13)];
    let allows = |name| config.tls_protocols.is_empty() || config.tls_protocols.contains(&name);
    all.into_iter().filter(|it| allows(it.0)).map(|it| it.1).collect()
}

pub fn acceptor(config: &Config) -> Result<TlsAcceptor, TlsError> {
    let provider = Arc::new(default_provider());
    let chain = read(config, "tls-cert-file", &config.tls_cert_file)?;
    let key = read::<PrivateKeyDer>(config, "tls-key-file", &config.tls_key_file)?.remove(0);
    let verifier = match config.tls_auth_clients {
        "no" => WebPkiClientVerifier::no_client_auth(),
        mode => {
            let strict =
                WebPkiClientVerifier::builder_with_provider(authorities(config)?, provider.clone());
            let builder = if mode == "optional" { strict.allow_unauthenticated() } else { strict };
            builder.build().map_err(blame("tls-ca-cert-file"))?
        }
    };
    let server = ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(config))
        .map_err(blame("tls-protocols"))?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)
        .map_err(blame("tls-key-file"))?;
    Ok(Arc::new(server).into())
}

/// A replica shows its client certificate, or else its server's, or none.
fn client(config: &Config) -> Result<ClientConfig, TlsError> {
    let builder = ClientConfig::builder_with_provider(Arc::new(default_provider()))
        .with_protocol_versions(&versions(config))
        .map_err(blame("tls-protocols"))?
        .with_root_certificates(authorities(config)?);
    let identities = [
        (
            ("tls-client-cert-file", &config.tls_client_cert_file),
            ("tls-client-key-file", &config.tls_client_key_file),
        ),
        (("tls-cert-file", &config.tls_cert_file), ("tls-key-file", &config.tls_key_file)),
    ];
    let Some((chain, key)) =
        identities.into_iter().find(|(chain, _)| config.resolve(chain.1).is_some())
    else {
        return Ok(builder.with_no_client_auth());
    };
    let (chain, secret) =
        (read(config, chain.0, chain.1)?, read::<PrivateKeyDer>(config, key.0, key.1)?.remove(0));
    builder.with_client_auth_cert(chain, secret).map_err(blame(key.0))
}

/// Shakes hands with a primary, whose certificate must name `host`.
pub fn connect(
    config: &Config,
    host: &str,
    socket: &mut TcpStream,
) -> io::Result<ClientConnection> {
    let name = host.to_owned().try_into().map_err(io::Error::other)?;
    let settings = Arc::new(client(config).map_err(io::Error::other)?);
    let mut session = ClientConnection::new(settings, name).map_err(io::Error::other)?;
    session.complete_io(socket)?;
    Ok(session)
}
