//! The server's end of TLS.

use std::fmt;
use std::sync::Arc;

use gridseal_client::{Peer, tls};
use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::server::{ClientHello, NoServerSessionStorage, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, ServerConfig,
    SignatureScheme,
};

use crate::Node;

/// Shows the node's present certificate, and takes a client's if it is from the same CA.
pub(super) fn config(node: &Node) -> Result<ServerConfig, Error> {
    let doorman = Arc::new(Doorman(node.clone()));
    let mut config = ServerConfig::builder_with_provider(tls::provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(doorman.clone())
        .with_cert_resolver(doorman);
    config.alpn_protocols = vec![tls::ALPN_H2.to_vec()];
    // A resumed session would carry an old certificate forward.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}

struct Doorman(Node);

impl fmt::Debug for Doorman {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Doorman")
    }
}

impl ResolvesServerCert for Doorman {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.identity().serving.clone())
    }
}

impl ClientCertVerifier for Doorman {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    /// Expiry and revocation are checked on each call, where a refusal can say why.
    fn verify_client_cert(
        &self,
        leaf: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        // Only the root that the serial names will do, since the serial is what retires it.
        let identity = self.0.identity();
        let root = Peer::parse(leaf).and_then(|peer| identity.trust.root_of(peer.serial));
        match root.and_then(|root| tls::verify(leaf, &root.into(), webpki::KeyUsage::client_auth()))
        {
            Some(_) => Ok(ClientCertVerified::assertion()),
            None => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        tls::verify_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![tls::SIGNATURE_SCHEME]
    }
}
