//! What both ends of a TLS connection agree on: TLS 1.3, HTTP/2 and P-256 certificates under one root.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::Peer;

pub(crate) const ALPN_H2: &[u8] = b"h2";
pub(crate) const SIGNATURE_SCHEME: SignatureScheme = SignatureScheme::ECDSA_NISTP256_SHA256;

pub(crate) fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: LazyLock<Arc<CryptoProvider>> =
        LazyLock::new(|| Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
    PROVIDER.clone()
}

/// Whom `leaf` names, if `root` issued it for `usage`. Expiry is the caller's to judge, since
/// what an expired certificate may still do depends on the call.
pub(crate) fn verify(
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

pub(crate) fn verify_signature(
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
