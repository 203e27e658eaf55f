//! An operator's key and certificates, as PEM files that grpcurl and other tools can use too.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::rotation_service_client::RotationServiceClient;
use gridseal_api::v1::{GetTrustRequest, GetTrustResponse, JoinToken, RenewRequest, Role, Trust};
use gridseal_api::{RENEWAL_CONTEXT, time};
use gridseal_client::{Dialer, NewKeys, Peer, Target, tls, tls_key};
use gridseal_protocol::Serial;
use gridseal_store::{Format, file};
use tonic::transport::Channel;

const ROOTS: (&str, &str) = ("ca.pem", "CERTIFICATE");
const CERTIFICATE: (&str, &str) = ("cert.pem", "CERTIFICATE");
const KEY: (&str, &str) = ("key.pem", "PRIVATE KEY");
const TRUST_FILE: &str = "trust.bin";
const TRUST: Format = Format {
    kind: "login trust file",
    version: 1,
};
/// Many commands work without the registry, and should not wait long for it.
const TRUST_PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Credentials {
    dir: PathBuf,
    /// Oldest first; two during a rotation.
    roots: Vec<Vec<u8>>,
    /// What tells the CA's next root from a stranger's. A login of the first release has only its root.
    trust: Option<Trust>,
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
        let (keys, response) = gridseal_client::enroll_from(dir, token, "").await?;
        let trust = response.trust.unwrap_or_default();
        Ok(Self {
            dir: dir.to_owned(),
            roots: roots_of(&trust),
            trust: Some(trust),
            certificate: response.grant.unwrap_or_default().x509,
            key: keys.x509_key().to_vec(),
        })
    }

    pub(crate) fn save(&self, dir: &Path) -> Result<()> {
        file::create_dir(dir)?;
        if let Some(trust) = &self.trust {
            file::save(&dir.join(TRUST_FILE), TRUST, trust)?;
        }
        write(dir, ROOTS, &self.roots)?;
        write(dir, KEY, [&self.key])?;
        write(dir, CERTIFICATE, [&self.certificate])
    }

    pub(crate) fn has_key_of(&self, other: &Self) -> bool {
        self.key == other.key
    }

    pub(crate) fn load(dir: &Path) -> Result<Self> {
        let roots = read(dir, ROOTS)?;
        let trust = file::load::<Trust>(&dir.join(TRUST_FILE), TRUST)?;
        Ok(Self {
            dir: dir.to_owned(),
            // The PEM files may have been replaced by those of another system.
            trust: trust.filter(|trust| roots_of(trust).iter().any(|root| roots.contains(root))),
            roots,
            certificate: read(dir, CERTIFICATE)?.swap_remove(0),
            key: read(dir, KEY)?.swap_remove(0),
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

    /// When the oldest root expires, in Unix seconds.
    pub(crate) fn root_expires_at(&self) -> Option<u64> {
        tls::root_expiry(self.roots.first()?)
    }

    pub(crate) fn dialer(&self) -> Result<Dialer> {
        let root = self.roots.last().context("the login has no root")?;
        let roots = self.roots.iter().map(Vec::as_slice);
        Ok(Dialer::trusting_any(roots).presenting(tls_key(&self.key, &self.certificate, root)?))
    }

    /// Follows a rotation, and past two thirds of the certificate's life gets a new one. Returns the
    /// channel to the registry that this took, if it is still of use.
    pub(crate) async fn refresh(&mut self, registry: &str) -> Result<Option<Channel>> {
        let (registry, holder) = (Target::only(Role::Registry, registry), self.holder()?);
        let (channel, answer) = self.ask_for_trust(&registry).await.unzip();
        let GetTrustResponse {
            trust,
            renewal_needed,
        } = answer.unwrap_or_default();
        let mut key_set = None;
        if let Some(offered) = trust {
            let trust = self.follow(holder.serial, offered)?;
            key_set = Some(trust.active_key_set()).filter(|active| {
                renewal_needed || trust.key_set_of(holder.serial) != Some(*active)
            });
        }
        let due = gridseal_client::renewal_due(holder.issued_at(), holder.expires_at);
        if key_set.is_none() && time::now() < due {
            return Ok(channel);
        }
        self.renew(&registry, key_set).await?;
        // Asking again shows the registry that the new certificate is stored.
        Ok(self.ask_for_trust(&registry).await.unzip().0)
    }

    /// A failure is left for the command itself to meet, if it needs the registry.
    async fn ask_for_trust(&self, registry: &Target) -> Option<(Channel, GetTrustResponse)> {
        let asking = async {
            let channel = self.dialer().ok()?.connect(registry).await.ok()?;
            let mut client = RotationServiceClient::new(channel.clone());
            let answer = client.get_trust(GetTrustRequest {}).await.ok()?;
            Some((channel, answer.into_inner()))
        };
        tokio::time::timeout(TRUST_PATIENCE, asking).await.ok()?
    }

    /// Takes on the `offered` keys if they follow from those held, and returns what it trusts now.
    fn follow(&mut self, own: Serial, offered: Trust) -> Result<Trust> {
        let trust = match &self.trust {
            Some(held) => held.updated_for(own, offered)?,
            None => {
                let roots = roots_of(&offered);
                anyhow::ensure!(
                    self.roots.contains(&offered.x509_root)
                        && self.roots.last().is_some_and(|last| roots.contains(last)),
                    "the CA's new keys do not follow from those that are trusted here"
                );
                offered
            }
        };
        let saved = match self.trust.as_ref() == Some(&trust) {
            true => Ok(()),
            false => file::save(&self.dir.join(TRUST_FILE), TRUST, &trust),
        };
        let roots = roots_of(&trust);
        // Until the roots change, a login works in a directory that cannot be written to.
        if roots != self.roots {
            saved?;
            write(&self.dir, ROOTS, &roots)?;
        }
        (self.roots, self.trust) = (roots, Some(trust.clone()));
        Ok(trust)
    }

    /// The key stays, so that one file changes and no moment has a key and a certificate that do
    /// not match.
    async fn renew(&mut self, registry: &Target, key_set: Option<u32>) -> Result<()> {
        let channel = self.dialer()?.connect(registry).await?;
        let request = RenewRequest {
            keys: Some(NewKeys::reusing(&self.key)?.requests(RENEWAL_CONTEXT)?),
            key_set,
            ..Default::default()
        };
        let certificate = EnrollmentServiceClient::new(channel)
            .renew(request)
            .await?
            .into_inner()
            .grant
            .unwrap_or_default()
            .x509;
        write(&self.dir, CERTIFICATE, [&certificate])?;
        self.certificate = certificate;
        Ok(())
    }
}

fn roots_of(trust: &Trust) -> Vec<Vec<u8>> {
    trust.roots().map(<[u8]>::to_vec).collect()
}

/// The blocks of a PEM file, of which there is at least one.
fn read(dir: &Path, (name, _): (&str, &str)) -> Result<Vec<Vec<u8>>> {
    let path = dir.join(name);
    let parse = || {
        let blocks = pem::parse_many(std::fs::read(&path)?)?;
        anyhow::ensure!(!blocks.is_empty(), "it is not in PEM");
        anyhow::Ok(blocks.into_iter().map(pem::Pem::into_contents).collect())
    };
    parse().map_err(|error| {
        anyhow!(
            "cannot read {}: {error}; get credentials with `gridseal login`",
            path.display()
        )
    })
}

fn write<'a>(
    dir: &Path,
    (name, label): (&str, &str),
    blocks: impl IntoIterator<Item = &'a Vec<u8>>,
) -> Result<()> {
    let config = pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF);
    let encode = |der: &Vec<u8>| pem::encode_config(&pem::Pem::new(label, der.clone()), config);
    let text: String = blocks.into_iter().map(encode).collect();
    Ok(file::replace(&dir.join(name), text.as_bytes())?)
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::KeySet;
    use gridseal_protocol::SecretKey;

    use super::*;

    #[test]
    fn a_thief_of_the_old_keys_cannot_replace_a_logins_new_root() {
        let old_key = SecretKey::generate(&mut rand::rng());
        let activated = |number, root: &[u8]| {
            let mut next = KeySet {
                number,
                x509_root: root.to_vec(),
                ..Default::default()
            };
            next.endorsement = old_key.sign(&next.statement()).to_vec();
            Trust {
                x509_root: b"old".to_vec(),
                revocation_key: old_key.public_key().to_bytes().to_vec(),
                next: Some(next),
                next_is_active: true,
                ..Default::default()
            }
        };
        let dir = tempfile::tempdir().unwrap();
        let first_release = Credentials {
            dir: dir.path().to_owned(),
            roots: vec![b"old".to_vec()],
            trust: None,
            certificate: vec![1],
            key: vec![2],
        };
        first_release.save(dir.path()).unwrap();
        let login = || Credentials::load(dir.path()).unwrap();
        let own = gridseal_api::draw_serial(1);
        login().follow(own, activated(1, b"new")).unwrap();
        for number in [1, 2] {
            login()
                .follow(own, activated(number, b"thief"))
                .unwrap_err();
        }
        assert_eq!(login().roots, [b"old", b"new"]);

        let retired = Trust {
            key_set: 1,
            x509_root: b"new".to_vec(),
            ..Default::default()
        };
        login().follow(own, retired).unwrap();
        login().follow(own, activated(1, b"thief")).unwrap();
        assert_eq!(login().roots, [b"new"]);
    }
}
