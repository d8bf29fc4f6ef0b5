//! TLS, with the kinds of certificate that people have.

use std::io::{Read, Write};
use std::net::TcpStream;

use openssl::asn1::Asn1Time;
use openssl::ec::{EcGroup, EcKey};
use openssl::hash::MessageDigest;
use openssl::nid::Nid;
use openssl::pkey::{PKey, Private};
use openssl::ssl::{
    SslConnector, SslMethod, SslOptions, SslSession, SslStream, SslVerifyMode, SslVersion,
};
use openssl::symm::Cipher;
use openssl::x509::extension::{BasicConstraints, SubjectAlternativeName};
use openssl::x509::{X509, X509Name};

use crate::harness::*;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Authority,
    ExpiredAuthority,
    /// For 127.0.0.1.
    Node,
    /// What plain `openssl x509 -req` makes: no extensions, and so no address.
    Version1,
}

struct Identity(X509, PKey<Private>);

fn issue(kind: Kind, issuer: Option<&Identity>) -> Identity {
    let curve = EcGroup::from_curve_name(Nid::X9_62_PRIME256V1).unwrap();
    let key = PKey::from_ec_key(EcKey::generate(&curve).unwrap()).unwrap();
    let mut name = X509Name::builder().unwrap();
    name.append_entry_by_text("CN", &rand::random::<u64>().to_string()).unwrap();
    let (name, mut builder) = (name.build(), X509::builder().unwrap());
    builder.set_subject_name(&name).unwrap();
    builder.set_issuer_name(issuer.map_or(&name, |it| it.0.subject_name())).unwrap();
    builder.set_pubkey(&key).unwrap();
    builder.set_not_before(&Asn1Time::from_unix(1_000_000_000).unwrap()).unwrap();
    let end = if kind == Kind::ExpiredAuthority { 1_100_000_000 } else { 4_000_000_000 };
    builder.set_not_after(&Asn1Time::from_unix(end).unwrap()).unwrap();
    if kind != Kind::Version1 {
        builder.set_version(2).unwrap();
        let extension = match kind {
            Kind::Node => SubjectAlternativeName::new()
                .ip("127.0.0.1")
                .build(&builder.x509v3_context(None, None)),
            _ => BasicConstraints::new().critical().ca().build(),
        };
        builder.append_extension(extension.unwrap()).unwrap();
    }
    builder.sign(issuer.map_or(&key, |it| &it.1), MessageDigest::sha256()).unwrap();
    Identity(builder.build(), key)
}

fn pem(identities: &[&Identity]) -> Vec<u8> {
    identities.iter().flat_map(|it| it.0.to_pem().unwrap()).collect()
}

fn write_files(files: &TempDir, authorities: &[&Identity], node: &Identity) {
    let key = node.1.private_key_to_pem_pkcs8().unwrap();
    for (name, bytes) in
        [("ca.crt", pem(authorities)), ("node.crt", pem(&[node])), ("node.key", key)]
    {
        std::fs::write(files.path().join(name), bytes).unwrap();
    }
}

/// A folder with `ca.crt`, and `node.crt` and `node.key` for 127.0.0.1, which it has signed.
pub fn certificates() -> TempDir {
    let (files, authority) = (folder(), issue(Kind::Authority, None));
    write_files(&files, &[&authority], &issue(Kind::Node, Some(&authority)));
    files
}

/// Whether a client that shows `own`, and trusts only `root`, is served.
fn is_served(port: &str, own: &Identity, root: &Identity) -> bool {
    let mut connector = SslConnector::builder(SslMethod::tls()).unwrap();
    connector.cert_store_mut().add_cert(root.0.clone()).unwrap();
    connector.set_certificate(&own.0).unwrap();
    connector.set_private_key(&own.1).unwrap();
    let session = connector.build().configure().unwrap().verify_hostname(false);
    let socket = TcpStream::connect(format!("127.0.0.1:{port}")).unwrap();
    let Ok(mut stream) = session.connect("any", socket) else { return false };
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).is_ok()
        && reply == *b"+PONG\r\n"
}

#[test]
fn the_certificates_that_people_have_are_served_and_are_renewed_while_running() {
    let (files, port) = (certificates(), free_port().to_string());
    let server = start_with_tls(&files, &files, &[("tls-port", &port)]);
    let renew = format!("CONFIG SET tls-cert-file {}", files.path().join("node.crt").display());
    let root = issue(Kind::Authority, None);
    let between = issue(Kind::Authority, Some(&root));
    let (old, deep) = (issue(Kind::Version1, Some(&root)), issue(Kind::Node, Some(&between)));
    assert!(!is_served(&port, &old, &root));
    let cases: [(&[&Identity], _); 4] =
        [(&[&root], &old), (&[&root], &root), (&[&root, &between], &deep), (&[&between], &deep)];
    for (authorities, node) in cases {
        write_files(&files, authorities, node);
        server.connect().expect(&renew, OK);
        assert!(is_served(&port, node, &root));
    }
    std::fs::write(files.path().join("node.crt"), pem(&[&old])).unwrap();
    let refusal = server.connect().run(&renew).text();
    assert!(refusal.contains("tls-key-file: it is not the key of tls-cert-file"), "{refusal}");
    assert!(is_served(&port, &deep, &root));
}

#[test]
fn expired_and_disabled_authorities_admit_nobody_and_the_log_says_why() {
    let (files, trusted, port) = (folder(), folder(), free_port().to_string());
    let kinds = [Kind::Authority, Kind::Authority, Kind::ExpiredAuthority, Kind::Authority];
    let authorities = kinds.map(|kind| issue(kind, None));
    for (name, authority) in
        ["a.pem", "0123abcd.0", "expired.crt", "old.crt.disabled"].iter().zip(&authorities)
    {
        std::fs::write(trusted.path().join(name), pem(&[authority])).unwrap();
    }
    write_files(&files, &[], &issue(Kind::Node, Some(&authorities[0])));
    let flags = [
        "--tls-port",
        &port,
        "--tls-cert-file",
        "node.crt",
        "--tls-key-file",
        "node.key",
        "--tls-ca-cert-dir",
        trusted.path().to_str().unwrap(),
    ];
    let server = Program::Ours.start_in(files.path(), free_port(), &flags);
    let served = authorities
        .each_ref()
        .map(|it| is_served(&port, &issue(Kind::Node, Some(it)), &authorities[0]));
    assert_eq!(served, [true, true, false, false]);
    eventually("the reason", || server.output().contains("certificate has expired"));
    assert!(server.output().contains("old.crt.disabled: its name is no hash"));
}

#[test]
fn a_replica_checks_its_primarys_name_unless_told_not_to() {
    let (files, root, port) = (folder(), issue(Kind::Authority, None), free_port().to_string());
    write_files(&files, &[&root], &issue(Kind::Version1, Some(&root)));
    let primary = start_with_tls(&files, &files, &[("tls-port", &port)]);
    let replica = start_with_tls(
        &files,
        &files,
        &[("tls-replication", "yes"), ("replicaof", &format!("127.0.0.1 {port}"))],
    );
    let mut copy = replica.connect();
    eventually("the refusal", || {
        copy.info("master_link_error").contains("tls-verify-primary-name no")
    });
    copy.expect("CONFIG SET tls-verify-primary-name no", OK);
    primary.connect().expect("WAIT 1 0", 1);
}

/// Starts a server that trusts `authority` and shows the certificate in `identity`.
pub fn start_with_tls(authority: &TempDir, identity: &TempDir, settings: Settings) -> Server {
    let path = |files: &TempDir, name| files.path().join(name).to_str().unwrap().to_owned();
    let (ca, certificate, key) =
        (path(authority, "ca.crt"), path(identity, "node.crt"), path(identity, "node.key"));
    Server::with(
        &[
            &[("tls-ca-cert-file", &*ca), ("tls-cert-file", &certificate), ("tls-key-file", &key)],
            settings,
        ]
        .concat(),
    )
}

#[test]
fn replication_runs_over_tls_and_each_side_checks_the_other() {
    let (ours, strangers, port) = (certificates(), certificates(), free_port().to_string());
    let primary = start_with_tls(&ours, &ours, &[("tls-port", &port)]);
    primary.connect().add("s", 0..100_000);
    let link = [("tls-replication", "yes"), ("replicaof", &*format!("127.0.0.1 {port}"))];
    for (authority, identity) in [(&ours, &strangers), (&strangers, &ours)] {
        let refused = start_with_tls(authority, identity, &link);
        eventually("the refusal", || !refused.connect().info("master_link_error").is_empty());
        refused.connect().expect("DBSIZE", 0);
    }
    let replica = start_with_tls(&ours, &ours, &link);
    primary.connect().expect("SADD s late", 1);
    eventually("the copy", || replica.connect().run("SCARD s") == 100_001.into());
    let mut plain = Client::connect(format!("127.0.0.1:{port}").parse().unwrap());
    assert!(plain.try_run("PING").is_err());
}

#[test]
fn a_missing_certificate_stops_the_start() {
    let error = Server::try_start(config(&[("tls-port", "1")]), Default::default()).err().unwrap();
    assert_eq!(error, "cannot set up TLS: tls-cert-file: it is not set");
}

/// A client of TLS 1.2 that has no tickets and no certificate, and checks none.
fn old_client() -> SslConnector {
    let mut connector = SslConnector::builder(SslMethod::tls()).unwrap();
    connector.set_max_proto_version(Some(SslVersion::TLS1_2)).unwrap();
    connector.set_options(SslOptions::NO_TICKET);
    connector.set_verify(SslVerifyMode::NONE);
    connector.build()
}

fn shake_hands(
    client: &SslConnector,
    port: &str,
    earlier: Option<&SslSession>,
) -> Option<SslStream<TcpStream>> {
    let mut session = client.configure().unwrap();
    // SAFETY: the session is of the same client.
    earlier.inspect(|earlier| unsafe { session.set_session(earlier) }.unwrap());
    session.connect("any", TcpStream::connect(format!("127.0.0.1:{port}")).unwrap()).ok()
}

#[test]
fn sessions_are_resumed_only_while_caching_is_on() {
    let (files, port, client) = (certificates(), free_port().to_string(), old_client());
    let server = start_with_tls(&files, &files, &[("tls-port", &port), ("tls-auth-clients", "no")]);
    for caching in ["yes", "no"] {
        server.connect().expect(&format!("CONFIG SET tls-session-caching {caching}"), OK);
        let mut first = shake_hands(&client, &port, None).unwrap();
        first.write_all(b"PING\r\n").and_then(|()| first.read_exact(&mut [0; 7])).unwrap();
        let session = first.ssl().session().unwrap().to_owned();
        let second = shake_hands(&client, &port, Some(&session)).unwrap();
        assert_eq!(second.ssl().session_reused(), caching == "yes");
    }
}

#[test]
fn the_systems_policy_holds() {
    let files = certificates();
    for (least, is_served) in [("TLSv1.2", true), ("TLSv1.3", false)] {
        let policy = format!(
            "openssl_conf = a\n[a]\nssl_conf = b\n[b]\nsystem_default = c\n[c]\nMinProtocol = {least}\n"
        );
        std::fs::write(files.path().join("policy"), policy).unwrap();
        let (port, tls_port) = (free_port(), free_port().to_string());
        let flags = format!(
            "--port {port} --bind 127.0.0.1 --tls-port {tls_port} --tls-auth-clients no \
             --tls-cert-file node.crt --tls-key-file node.key"
        );
        let mut command = Program::Ours.command();
        command.args(flags.split_whitespace()).current_dir(files.path());
        let _server = Process::spawn(command.env("OPENSSL_CONF", "policy"), port).ready();
        assert_eq!(shake_hands(&old_client(), &tls_port, None).is_some(), is_served);
    }
}

#[test]
fn trusted_certificates_camellia_keys_and_dh_parameters_are_read() {
    let (files, root, port) = (folder(), issue(Kind::Authority, None), free_port().to_string());
    let node = issue(Kind::Node, Some(&root));
    write_files(&files, &[&root], &node);
    let write = |name: &str, bytes: &[u8]| std::fs::write(files.path().join(name), bytes).unwrap();
    let trusted = String::from_utf8(pem(&[&root])).unwrap().replace(" CERT", " TRUSTED CERT");
    write("ca.crt", trusted.as_bytes());
    let cipher = Cipher::camellia_256_cbc();
    write("node.key", &node.1.private_key_to_pem_pkcs8_passphrase(cipher, b"secret").unwrap());
    write("dh.pem", &openssl::dh::Dh::get_2048_256().unwrap().params_to_pem().unwrap());
    let server =
        start_with_tls(&files, &files, &[("tls-port", &port), ("tls-key-file-pass", "secret")]);
    assert!(is_served(&port, &node, &root));
    let use_parameters = |name: &str| {
        let path = files.path().join(name);
        server.connect().run(&format!("CONFIG SET tls-dh-params-file {}", path.display()))
    };
    assert!(use_parameters("ca.crt").text().contains("it holds no parameters in PEM"));
    assert_eq!(use_parameters("dh.pem"), OK);
}

#[test]
fn cluster_clients_over_tls_are_sent_to_the_announced_port() {
    let (files, port) = (certificates(), free_port().to_string());
    let settings = [
        ("tls-port", &*port),
        ("tls-auth-clients", "no"),
        ("cluster-enabled", "single"),
        ("cluster-announce-tls-port", "7443"),
    ];
    let server = start_with_tls(&files, &files, &settings);
    let port_in = |slots: Reply| slots.items().remove(0).items().remove(2).items()[1].int();
    let mut stream = shake_hands(&old_client(), &port, None).unwrap();
    stream.write_all(b"CLUSTER SLOTS\r\n").unwrap();
    assert_eq!(port_in(Reply::read(&mut std::io::BufReader::new(stream)).unwrap()), 7443);
    assert_eq!(port_in(server.connect().run("CLUSTER SLOTS")), i64::from(server.port()));
}
