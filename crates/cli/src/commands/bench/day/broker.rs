//! A Mosquitto on loopback with mutual TLS 1.3, whose handshake is as small as its settings allow.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair,
    PKCS_ECDSA_P256_SHA256,
};
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio::process::{Child, Command};

use super::cost::Traffic;
use crate::cluster::free_address;

/// About as long as Linux holds back an ack.
const LOOK_EVERY: Duration = Duration::from_millis(45);
/// Session tickets would be wasted on a client that connects once.
const OPENSSL_SETTINGS: &str = "openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = tls
[tls]
NumTickets = 0
";
const LISTENER_SETTINGS: &str = "tls_version tlsv1.3
cafile clients.pem
certfile broker.pem
keyfile broker.key
require_certificate true
use_identity_as_username true
";

/// It is killed when this is dropped.
pub(super) struct Broker {
    _process: Child,
    /// The meter has a port to itself, which tells its connection from the provider's.
    pub(super) for_meter: SocketAddr,
    pub(super) for_provider: SocketAddr,
    pub(super) tls: ClientConfig,
}

impl Broker {
    /// Every client shows a certificate in the name of `meter`.
    pub(super) async fn start(dir: &Path, meter: &str) -> Result<Self> {
        fs::create_dir(dir)?;
        let tls = set_up_tls(dir, meter)?;
        let port = || free_address().context("there is no free port");
        let (for_meter, for_provider) = (port()?, port()?);
        let listeners = [for_meter, for_provider]
            .map(|it| format!("listener {} {}\n{LISTENER_SETTINGS}", it.port(), it.ip()));
        // Started by root, it would otherwise become a user that cannot read `dir`.
        let settings = format!("user root\n{}", listeners.concat());
        fs::write(dir.join("mosquitto.conf"), settings)?;
        fs::write(dir.join("openssl.conf"), OPENSSL_SETTINGS)?;
        let mut process = Command::new("mosquitto")
            .args(["-c", "mosquitto.conf"])
            .env("OPENSSL_CONF", "openssl.conf")
            .current_dir(dir)
            .stdout(Stdio::null())
            .stderr(File::create(dir.join("log"))?)
            .kill_on_drop(true)
            .spawn()
            .context("cannot run `mosquitto`; install it, and put its directory on PATH")?;
        while TcpStream::connect(for_provider).await.is_err() {
            if process.try_wait()?.is_some() {
                let log = fs::read_to_string(dir.join("log"))?;
                let cause = log.lines().last().unwrap_or("it left no log");
                bail!("Mosquitto did not start: {cause}");
            }
            tokio::time::sleep(LOOK_EVERY).await;
        }
        Ok(Self {
            _process: process,
            for_meter,
            for_provider,
            tls,
        })
    }

    /// The kernel's counts for the meter's connection, once TCP has acknowledged everything both ways.
    /// Without that wait an ack would ride on the next message, which in a real day comes far too late.
    pub(super) async fn meter_traffic(&self) -> Result<Traffic> {
        let broker = self.for_meter.to_string();
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            let listed = Command::new("ss")
                .args(["-HtinO", "state", "established"])
                .arg(format!("( src {broker} or dst {broker} )"))
                .output()
                .await
                .context("cannot run `ss`; install iproute2")?;
            let listed = String::from_utf8(listed.stdout)?;
            // Each line has the bytes unread and unacknowledged, the two addresses, and the counters.
            let ends: Vec<Vec<_>> = (listed.lines())
                .map(|line| line.split_whitespace().collect())
                .collect();
            ensure!(ends.len() == 2, "`ss` does not show the meter's connection");
            let is_meters = |end: &&Vec<&str>| end.get(3) == Some(&broker.as_str());
            if ends.iter().all(|end| end.get(1) == Some(&"0")) {
                let counters = ends.iter().find(is_meters).and_then(|end| counters(end));
                return counters.context("`ss` does not show the connection's counters");
            }
        }
    }
}

fn counters(words: &[&str]) -> Option<Traffic> {
    let counter =
        |name: &str| (words.iter()).find_map(|word| word.strip_prefix(name)?.parse().ok());
    Some(Traffic {
        packets_up: counter("segs_out:")?,
        packets_down: counter("segs_in:")?,
        bytes_up: counter("bytes_sent:")?,
        bytes_down: counter("bytes_received:")?,
    })
}

/// Writes the broker's files, and gives the clients' settings.
fn set_up_tls(dir: &Path, meter: &str) -> Result<ClientConfig> {
    // OpenSSL would send the clients' root along if it had the name of the broker's.
    let (brokers, broker, broker_key) = certify("ca1", "broker", &["127.0.0.1"])?;
    let (clients, client, client_key) = certify("ca2", meter, &[])?;
    fs::write(dir.join("clients.pem"), clients.pem())?;
    fs::write(dir.join("broker.pem"), broker.pem())?;
    fs::write(dir.join("broker.key"), broker_key.serialize_pem())?;

    let mut roots = RootCertStore::empty();
    roots.add(brokers.into())?;
    let provider = CryptoProvider {
        cipher_suites: vec![aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![aws_lc_rs::kx_group::SECP256R1],
        ..aws_lc_rs::default_provider()
    };
    Ok(ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(vec![client.into()], client_key.into())?)
}

/// A new root, a certificate under it, and that certificate's key.
fn certify(
    issuer: &str,
    name: &str,
    addresses: &[&str],
) -> Result<(Certificate, Certificate, KeyPair)> {
    let new_key = || KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256);
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    root.distinguished_name.push(DnType::CommonName, issuer);
    let root = CertifiedIssuer::self_signed(root, new_key()?)?;

    let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
    let (mut holder, key) = (CertificateParams::new(addresses)?, new_key()?);
    holder.distinguished_name.push(DnType::CommonName, name);
    let certificate = holder.signed_by(&key, &root)?;
    Ok((root.as_ref().clone(), certificate, key))
}
