//! What both ends of a TLS connection agree on: TLS 1.3, HTTP/2 and P-256 certificates directly under a root.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::Peer;

pub const ALPN_H2: &[u8] = b"h2";
pub const SIGNATURE_SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP256_SHA256;

pub fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// Whom `leaf` names, if `root` issued it for `usage`. Expiry is the caller's to judge, since
/// what an expired certificate may still do depends on the call.
pub fn verify(
    leaf: &CertificateDer,
    root: &CertificateDer,
    usage: webpki::KeyUsage,
) -> Option<Peer> {
    let peer = Peer::parse(leaf)?;
    let anchors = [webpki::anchor_from_trusted_cert(root).ok()?];
    let at = UnixTime::since_unix_epoch(Duration::from_secs(peer.valid_from));
    let algorithms = provider().signature_verification_algorithms.all;
    let leaf = webpki::EndEntityCert::try_from(leaf).ok()?;
    leaf.verify_for_usage(algorithms, &anchors, &[], at, usage, None, None)
        .ok()?;
    Some(peer)
}

/// When a root certificate in DER expires, in Unix seconds.
pub fn root_expiry(root: &[u8]) -> Option<u64> {
    let (_, root) = x509_parser::parse_x509_certificate(root).ok()?;
    root.validity().not_after.timestamp().try_into().ok()
}

pub fn verify_signature(
    message: &[u8],
    certificate: &CertificateDer,
    signature: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, rustls::Error> {
    rustls::crypto::verify_tls13_signature(
        message,
        certificate,
        signature,
        &provider().signature_verification_algorithms,
    )
}

/// A key and certificate, both in DER, for rustls. The root goes along for those who know only its hash.
pub fn tls_key(key: &[u8], certificate: &[u8], root: &[u8]) -> Result<Arc<CertifiedKey>> {
    let chain = vec![certificate.to_vec().into(), root.to_vec().into()];
    let key = CertifiedKey::from_der(
        chain,
        PrivatePkcs8KeyDer::from(key.to_vec()).into(),
        &provider(),
    );
    Ok(Arc::new(
        key.context("the private key does not fit the certificate")?,
    ))
}
