//! Calling a service over TLS. A server is known by the role and name in its certificate, not by
//! its host name, so an address can change without a new certificate.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use gridseal_api::v1::{JoinToken, Role};
use gridseal_api::{names, time};
use gridseal_protocol::RevocationList;
use hyper_util::rt::TokioIo;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{ClientConfig, DigitallySignedStruct, SignatureScheme};
use sha2::{Digest, Sha256};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use crate::{Peer, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A ping goes out after this much silence. It is longer than one HTTP/2 frame takes at 9.6 kbit/s.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// On a slow line the ping and its answer wait behind other connections' data.
const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(30);

/// The server that is wanted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Target {
    pub address: String,
    /// Any service will do if there is none.
    pub role: Option<Role>,
    pub name: Option<String>,
}

impl Target {
    /// The CA or the registry, of which there is one each.
    pub fn only(role: Role, address: &str) -> Self {
        Self {
            address: address.to_owned(),
            role: Some(role),
            name: None,
        }
    }

    pub fn named(role: Role, name: &str, address: &str) -> Self {
        Self {
            name: Some(name.to_owned()),
            ..Self::only(role, address)
        }
    }

    /// Who enrols and renews holders of `role`.
    pub fn issuer_of(role: Role, address: &str) -> Self {
        Self::only(
            if role == Role::Registry {
                Role::Ca
            } else {
                Role::Registry
            },
            address,
        )
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let role = self.role.map_or("station".into(), |role| role.to_string());
        match self.name.as_ref().filter(|name| **name != role) {
            Some(name) => write!(f, "the {role} {name} at {}", self.address),
            None => write!(f, "the {role} at {}", self.address),
        }
    }
}

/// Whom a caller trusts, and what it shows.
#[derive(Clone, Debug)]
pub struct Dialer {
    /// Any root will do if there is none.
    root_fingerprints: Option<Vec<Vec<u8>>>,
    certificate: Option<Arc<CertifiedKey>>,
    revocations: Option<Arc<RevocationList>>,
    heeds_expiry: bool,
}

impl Dialer {
    /// Trusts the CA whose root certificate is `root`, and shows nothing.
    pub fn trusting(root: &[u8]) -> Self {
        Self::trusting_any([root])
    }

    /// Like [`Dialer::trusting`], for a CA that has two roots during a rotation.
    pub fn trusting_any<'a>(roots: impl IntoIterator<Item = &'a [u8]>) -> Self {
        let fingerprints = roots.into_iter().map(|root| Sha256::digest(root).to_vec());
        Self::pinning(fingerprints.collect())
    }

    /// For first contact: trusts the CA that the token names.
    pub fn for_token(token: &JoinToken) -> Self {
        Self::pinning(vec![token.root_fingerprint.clone()])
    }

    /// Trusts any CA, so only for a call that gives nothing away and whose answer proves itself.
    pub(crate) fn unverified() -> Self {
        Self {
            root_fingerprints: None,
            ..Self::pinning(Vec::new())
        }
    }

    fn pinning(root_fingerprints: Vec<Vec<u8>>) -> Self {
        Self {
            root_fingerprints: Some(root_fingerprints),
            certificate: None,
            revocations: None,
            heeds_expiry: true,
        }
    }

    pub fn presenting(self, certificate: Arc<CertifiedKey>) -> Self {
        Self {
            certificate: Some(certificate),
            ..self
        }
    }

    pub fn refusing(self, revocations: Option<Arc<RevocationList>>) -> Self {
        Self {
            revocations,
            ..self
        }
    }

    /// For a meter's frames, which protect themselves and must get through whatever its clock says.
    pub fn ignoring_expiry(self) -> Self {
        Self {
            heeds_expiry: false,
            ..self
        }
    }

    /// Connects now. The channel reconnects by itself later.
    pub async fn connect(&self, target: &Target) -> Result<Channel> {
        let host = ServerName::try_from(names::host_of(&target.address)?.to_owned())?;
        let connector = TlsConnector::from(Arc::new(self.config(target)?));
        let address = target.address.clone();
        let dial = tower::service_fn(move |_| {
            let (connector, host, address) = (connector.clone(), host.clone(), address.clone());
            async move {
                let handshake = async {
                    let socket = TcpStream::connect(address).await?;
                    socket.set_nodelay(true)?;
                    connector.connect(host, socket).await.map(TokioIo::new)
                };
                tokio::time::timeout(CONNECT_TIMEOUT, handshake)
                    .await
                    .map_err(|_| std::io::ErrorKind::TimedOut)?
            }
        });
        // The scheme only tells tonic to leave TLS to the connector.
        Endpoint::from_shared(format!("http://{}", target.address))?
            .origin(format!("https://{}", target.address).parse()?)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE_TIMEOUT)
            .connect_with_connector(dial)
            .await
            .map_err(|error| {
                let cause = anyhow!(error).root_cause().to_string();
                let cause = cause.trim_start_matches("unexpected error: ");
                anyhow!("cannot reach {target}: {cause}; check that it is running and that the address is right")
            })
    }

    fn config(&self, target: &Target) -> Result<ClientConfig> {
        let builder = ClientConfig::builder_with_provider(tls::provider())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier {
                dialer: self.clone(),
                target: target.clone(),
            }));
        let mut config = match self.certificate.clone() {
            Some(certificate) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(certificate)))
            }
            None => builder.with_no_client_auth(),
        };
        config.alpn_protocols = vec![tls::ALPN_H2.to_vec()];
        Ok(config)
    }
}

#[derive(Debug)]
struct Verifier {
    dialer: Dialer,
    target: Target,
}

impl Verifier {
    fn check(&self, leaf: &CertificateDer, chain: &[CertificateDer]) -> Result<(), String> {
        let pinned = self.dialer.root_fingerprints.as_deref();
        let root = chain.iter().find(|root| {
            pinned.is_none_or(|pinned| pinned.contains(&Sha256::digest(root).to_vec()))
        });
        let peer = root.and_then(|root| tls::verify(leaf, root, webpki::KeyUsage::server_auth()));
        let peer: Peer =
            peer.ok_or("its certificate is from another CA, or the CA's keys have been rotated and this holder must be replaced")?;
        let Target { role, name, .. } = &self.target;
        if role.is_some_and(|role| role != peer.role)
            || name.as_ref().is_some_and(|name| *name != peer.name)
        {
            return Err(format!("{peer} answers there"));
        }
        if self
            .dialer
            .revocations
            .as_ref()
            .is_some_and(|list| list.contains(peer.serial))
        {
            return Err("its certificate is revoked".into());
        }
        // A certificate that is not valid yet only shows that this clock is behind the CA's.
        if self.dialer.heeds_expiry && time::now() >= peer.expires_at {
            return Err("its certificate has expired, or the clock here is ahead".into());
        }
        Ok(())
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(leaf, chain)
            .map(|()| ServerCertVerified::assertion())
            .map_err(rustls::Error::General)
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        tls::verify_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![tls::SIGNATURE_SCHEME]
    }
}
