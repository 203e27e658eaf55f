//! Whether a database's certificate is to be trusted.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_parser::prelude::{ASN1Time, X509Certificate, X509Version};

static SYSTEM_ROOTS: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

#[derive(Debug)]
pub(super) struct Verifier {
    root_file: Option<PathBuf>,
    roots: RootCertStore,
    /// Those of the root file. A server may present one of them as its own.
    pinned: Vec<CertificateDer<'static>>,
    checks_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    /// Without a root file, it trusts the system's roots.
    pub(super) fn new(
        root_file: Option<&Path>,
        checks_name: bool,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Result<Self, String> {
        let pinned = root_file.map(super::tls::certificates).transpose()?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(pinned.clone().unwrap_or_else(|| SYSTEM_ROOTS.clone()));
        Ok(Self {
            root_file: root_file.map(Path::to_owned),
            roots,
            pinned: pinned.unwrap_or_default(),
            checks_name,
            algorithms,
        })
    }

    fn check(
        &self,
        der: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        now: UnixTime,
    ) -> Result<(), String> {
        let fields = x509_parser::parse_x509_certificate(der)
            .ok()
            .map(|parsed| parsed.1);
        if (fields.as_ref()).is_some_and(|fields| fields.version() == X509Version::V1) {
            return Err(
                "its certificate is of X.509 version 1, which cannot be verified; \
                issue it again with a subjectAltName"
                    .into(),
            );
        }
        let parsed = ParsedCertificate::try_from(der).map_err(|error| error.to_string())?;
        let pinned = fields.filter(|_| self.pinned.iter().any(|pinned| pinned[..] == der[..]));
        match &pinned {
            Some(fields) if is_valid_at(fields, now) => {}
            Some(_) => return Err("its certificate has expired, or is not valid yet".into()),
            None => {
                let algorithms = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    chain,
                    now,
                    algorithms,
                )
                .map_err(|error| match &self.root_file {
                    Some(path) => format!("{error}, going by {}", path.display()),
                    None => format!("{error}; name its CA's file in sslrootcert or --database-ca"),
                })?;
            }
        }
        if !self.checks_name || pinned.is_some_and(|fields| has_only_common_name(&fields, name)) {
            return Ok(());
        }
        verify_server_name(&parsed, name).map_err(|error| {
            format!(
                "{error}; use a name in its subjectAltName, or sslmode=verify-ca with sslrootcert"
            )
        })
    }
}

fn is_valid_at(certificate: &X509Certificate, now: UnixTime) -> bool {
    let now = ASN1Time::from_timestamp(now.as_secs().cast_signed());
    now.is_ok_and(|now| certificate.validity().is_valid_at(now))
}

/// Only for a pinned certificate: a CA's name constraints would not cover a common name.
fn has_only_common_name(certificate: &X509Certificate, name: &ServerName) -> bool {
    let common = certificate.subject().iter_common_name().next();
    matches!(certificate.subject_alternative_name(), Ok(None))
        && (common.and_then(|common| common.as_str().ok()))
            .is_some_and(|common| common.eq_ignore_ascii_case(&name.to_str()))
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        name: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.check(certificate, chain, name, now)
            .map(|()| ServerCertVerified::assertion())
            .map_err(rustls::Error::General)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
