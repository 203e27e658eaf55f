//! An operator's key and certificates, as PEM files that grpcurl and other tools can use too.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{JoinToken, RenewRequest, Role};
use gridseal_api::{RENEWAL_CONTEXT, time};
use gridseal_runtime::Peer;
use gridseal_runtime::client::{Dialer, Target};
use gridseal_runtime::identity::{self, NewKeys};
use gridseal_store::file;

const ROOT: (&str, &str) = ("ca.pem", "CERTIFICATE");
const CERTIFICATE: (&str, &str) = ("cert.pem", "CERTIFICATE");
const KEY: (&str, &str) = ("key.pem", "PRIVATE KEY");

pub(crate) struct Credentials {
    dir: PathBuf,
    root: Vec<u8>,
    certificate: Vec<u8>,
    key: Vec<u8>,
}

impl Credentials {
    /// They are not in `dir` until they are saved.
    pub(crate) async fn enroll(dir: &Path, token: &JoinToken) -> Result<Self> {
        anyhow::ensure!(
            token.role().is_person(),
            "that token enrols a {}; get a person's with `gridseal operator add`",
            token.role()
        );
        file::create_dir(dir)?;
        let (keys, response) = identity::enroll_from(dir, token, "").await?;
        Ok(Self {
            dir: dir.to_owned(),
            root: response.trust.unwrap_or_default().x509_root,
            certificate: response.grant.unwrap_or_default().x509,
            key: keys.x509_key().to_vec(),
        })
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<()> {
        file::create_dir(dir)?;
        write(dir, ROOT, &self.root)?;
        write(dir, KEY, &self.key)?;
        write(dir, CERTIFICATE, &self.certificate)
    }

    pub(crate) fn has_key_of(&self, other: &Self) -> bool {
        self.key == other.key
    }

    pub(crate) fn load(dir: &Path) -> Result<Self> {
        Ok(Self {
            dir: dir.to_owned(),
            root: read(dir, ROOT)?,
            certificate: read(dir, CERTIFICATE)?,
            key: read(dir, KEY)?,
        })
    }

    pub(crate) fn holder(&self) -> Result<Peer> {
        Peer::parse(&self.certificate).with_context(|| {
            format!(
                "{} is not a Gridseal certificate; log in again",
                self.dir.join(CERTIFICATE.0).display()
            )
        })
    }

    pub(crate) fn dialer(&self) -> Result<Dialer> {
        Ok(Dialer::trusting(&self.root).presenting(identity::tls_key(
            &self.key,
            &self.certificate,
            &self.root,
        )?))
    }

    /// Past two thirds of the certificate's life, gets a new one. The key stays, so that one file
    /// changes and no moment has a key and a certificate that do not match.
    pub(crate) async fn renew_if_due(&mut self, registry: &str) -> Result<()> {
        let holder = self.holder()?;
        if time::now() < identity::renewal_due(holder.issued_at(), holder.expires_at) {
            return Ok(());
        }
        let channel = self
            .dialer()?
            .connect(&Target::only(Role::Registry, registry))
            .await?;
        let request = RenewRequest {
            keys: Some(NewKeys::reusing(&self.key)?.requests(RENEWAL_CONTEXT)?),
            ..Default::default()
        };
        let certificate = EnrollmentServiceClient::new(channel)
            .renew(request)
            .await?
            .into_inner()
            .grant
            .unwrap_or_default()
            .x509;
        write(&self.dir, CERTIFICATE, &certificate)?;
        self.certificate = certificate;
        Ok(())
    }
}

fn read(dir: &Path, (name, _): (&str, &str)) -> Result<Vec<u8>> {
    let path = dir.join(name);
    let parsed = std::fs::read(&path)
        .map_err(anyhow::Error::from)
        .and_then(|text| Ok(pem::parse(text)?));
    Ok(parsed
        .map_err(|error| {
            anyhow!(
                "cannot read {}: {error}; get credentials with `gridseal login`",
                path.display()
            )
        })?
        .into_contents())
}

fn write(dir: &Path, (name, label): (&str, &str), der: &[u8]) -> Result<()> {
    let text = pem::encode_config(
        &pem::Pem::new(label, der),
        pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF),
    );
    Ok(file::replace(&dir.join(name), text.as_bytes())?)
}
