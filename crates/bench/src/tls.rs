//! The baseline: mutual TLS 1.3 in rustls on aws-lc-rs, with P-256 throughout, one small
//! certificate each way and no resumption.

use std::sync::Arc;

use anyhow::{Result, ensure};
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair, PKCS_ECDSA_P256_SHA256,
};
use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};

use crate::{Contender, Cost, timed};

pub(crate) fn mutual() -> Result<Contender> {
    let mut root = CertificateParams::default();
    root.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let root = CertifiedIssuer::self_signed(root, KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?)?;
    let issue = |name: &str| -> Result<(Vec<CertificateDer>, PrivateKeyDer)> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256)?;
        Ok((
            vec![
                CertificateParams::new([name.to_owned()])?
                    .signed_by(&key, &root)?
                    .into(),
            ],
            key.into(),
        ))
    };
    let mut roots = RootCertStore::empty();
    roots.add(root.der().clone())?;
    let (roots, versions) = (Arc::new(roots), [&rustls::version::TLS13]);
    let provider = Arc::new(CryptoProvider {
        kx_groups: vec![aws_lc_rs::kx_group::SECP256R1],
        ..aws_lc_rs::default_provider()
    });

    let (verifier, (chain, key)) = (
        WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build()?,
        issue("gateway")?,
    );
    let server =
        ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions)?;
    let mut server = server
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)?;
    (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
    let (client, (chain, key)) = (
        ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions)?,
        issue("meter")?,
    );
    let mut client = client
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key)?;
    client.resumption = Resumption::disabled();

    let (server, client) = (Arc::new(server), Arc::new(client));
    let handshake = move || {
        let mut cost = Cost::default();
        let name = "gateway".try_into()?;
        let mut meter = Connection::from(timed(&mut cost.meter, || {
            ClientConnection::new(client.clone(), name)
        })?);
        let mut station = Connection::from(timed(&mut cost.station, || {
            ServerConnection::new(server.clone())
        })?);
        let mut down = Vec::new();
        while station.is_handshaking() {
            let up = timed(&mut cost.meter, || turn(&mut meter, &down))?;
            ensure!(!up.is_empty(), "the handshake is stuck");
            down = timed(&mut cost.station, || turn(&mut station, &up))?;
            (cost.bytes_up, cost.bytes_down) =
                (cost.bytes_up + up.len(), cost.bytes_down + down.len());
        }
        ensure!(
            station.peer_certificates().is_some(),
            "the client was not authenticated"
        );
        Ok(cost)
    };
    Ok(("tls13", Box::new(handshake)))
}

/// Takes the other side's flight, and returns this side's.
fn turn(side: &mut Connection, mut incoming: &[u8]) -> Result<Vec<u8>> {
    while !incoming.is_empty() {
        side.read_tls(&mut incoming)?;
        side.process_new_packets()?;
    }
    let mut outgoing = Vec::new();
    while side.wants_write() {
        side.write_tls(&mut outgoing)?;
    }
    Ok(outgoing)
}
