//! What goes into X.509 certificates.

use std::collections::BTreeSet;
use std::ops::Range;

use gridseal_api::v1::Subject;
use gridseal_api::{Error, Result, names};
use gridseal_client::{Peer, spiffe_uri};
use gridseal_protocol::Serial;
use rcgen::{
    BasicConstraints, CertificateParams, CertificateSigningRequestParams, DistinguishedName,
    DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PKCS_ECDSA_P256_SHA256, SanType,
};
use time::OffsetDateTime;

/// Every service can be called through a local tunnel.
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

pub(crate) struct Root {
    issuer: Issuer<'static, KeyPair>,
    pub(crate) certificate: Vec<u8>,
}

impl Root {
    /// A new key and its certificate, both in DER.
    pub(crate) fn generate(key_set: u32, validity: Range<u64>) -> Result<(Vec<u8>, Vec<u8>)> {
        let key = KeyPair::generate_for(&PKCS_ECDSA_P256_SHA256).map_err(Error::internal)?;
        // Other tools tell the roots in one file apart by their names.
        let name = match key_set {
            0 => "Gridseal root".to_owned(),
            _ => format!("Gridseal root {key_set}"),
        };
        let mut params = params(&name, Vec::new(), validity)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let certificate = params.self_signed(&key).map_err(Error::internal)?;
        Ok((key.serialize_der(), certificate.der().to_vec()))
    }

    pub(crate) fn load(key: &[u8], certificate: &[u8]) -> Result<Self> {
        let issuer = KeyPair::try_from(key)
            .and_then(|key| Issuer::from_ca_cert_der(&certificate.into(), key));
        Ok(Self {
            issuer: issuer.map_err(Error::internal)?,
            certificate: certificate.to_vec(),
        })
    }

    /// Certifies the key in `request`. Nothing else that the request asks for is heeded.
    pub(crate) fn issue(
        &self,
        request: &[u8],
        subject: &Subject,
        address: &str,
        serial: Serial,
        validity: Range<u64>,
    ) -> Result<Vec<u8>> {
        let request = CertificateSigningRequestParams::from_der(&request.into());
        let key = request
            .map_err(|error| Error::Invalid(format!("the X.509 request cannot be used: {error}")))?
            .public_key;
        if key.algorithm() != &PKCS_ECDSA_P256_SHA256 {
            return Err(Error::Invalid(
                "the X.509 request must be for a P-256 key".into(),
            ));
        }

        let mut hosts = BTreeSet::new();
        let mut usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if !subject.role().is_person() {
            hosts.extend(LOOPBACK.into_iter().chain([names::host_of(address)?]));
            usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        let mut params = params(
            &subject.name,
            hosts.into_iter().map(str::to_owned).collect(),
            validity,
        )?;
        let uri = spiffe_uri(subject).try_into().map_err(Error::internal)?;
        params.subject_alt_names.push(SanType::URI(uri));
        params.serial_number = Some(u64::from_be_bytes(serial.0).into());
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = usages;
        params.use_authority_key_identifier_extension = true;
        Ok(params
            .signed_by(&key, &self.issuer)
            .map_err(Error::internal)?
            .der()
            .to_vec())
    }
}

fn params(
    common_name: &str,
    hosts: Vec<String>,
    validity: Range<u64>,
) -> Result<CertificateParams> {
    let moment =
        |seconds: u64| OffsetDateTime::from_unix_timestamp(seconds as i64).map_err(Error::internal);
    let mut params = CertificateParams::new(hosts).map_err(Error::internal)?;
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(DnType::CommonName, common_name);
    params.not_before = moment(validity.start.saturating_sub(Peer::BACKDATING))?;
    params.not_after = moment(validity.end)?;
    Ok(params)
}
