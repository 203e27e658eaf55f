//! Joining by a secret that both sides were given in advance, in place of a token.
//!
//! The secret yields the secret of a one-time token. What the token still lacks is the CA's root.
//! The issuer vouches for that under the token's secret, which is therefore sent only to a server
//! with a certificate from that root.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{IntroduceRequest, IntroduceResponse, JoinToken, Role};
use gridseal_api::{Error, Result, hash_secret};
use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use tonic::Status;
use zeroize::Zeroizing;

use crate::enrolment::CALL_TIMEOUT;
use crate::{Dialer, Target};

/// An id lets anyone test guesses at its secret, so the secret must be out of their reach.
const MIN_LENGTH: usize = 32;

/// One member's or meter's secret.
#[derive(Clone)]
pub struct JoinSecret(Zeroizing<[u8; 32]>);

impl JoinSecret {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        let content = std::fs::read(path)
            .map(Zeroizing::new)
            .map_err(|error| anyhow!("cannot read the secret in {}: {error}", path.display()))?;
        let text = content.trim_ascii();
        ensure!(
            text.len() >= MIN_LENGTH,
            "the secret in {} is too short; it takes {MIN_LENGTH} random characters or more, such as `gridseal secrets` writes",
            path.display()
        );
        let mut derived = Zeroizing::new([0; 32]);
        Hkdf::<Sha256>::new(None, text)
            .expand(b"gridseal join secret", &mut derived[..])
            .map_err(|error| anyhow!("{error}"))?;
        Ok(Self(derived))
    }

    /// Names the secret without giving it away.
    pub fn id(&self) -> [u8; 32] {
        hash_secret(&self.0[..])
    }

    /// A token without a root, which enrolment asks the issuer at `address` for. For a person,
    /// `role` may be that of any person.
    pub fn token(&self, role: Role, address: &str) -> JoinToken {
        JoinToken {
            address: address.to_owned(),
            root_fingerprint: Vec::new(),
            secret: self.0.to_vec(),
            role: role.into(),
        }
    }

    /// What the issuer tells whoever holds this secret: the role that it is for, and the root.
    pub fn introduction(&self, role: Role, x509_root: &[u8]) -> Result<IntroduceResponse> {
        let mut introduction = IntroduceResponse {
            root_fingerprint: Sha256::digest(x509_root).to_vec(),
            role: role.into(),
            proof: Vec::new(),
        };
        introduction.proof = proof(&self.0[..], &introduction)?
            .finalize()
            .into_bytes()
            .to_vec();
        Ok(introduction)
    }
}

fn proof(token_secret: &[u8], introduction: &IntroduceResponse) -> Result<Hmac<Sha256>> {
    Ok(Hmac::<Sha256>::new_from_slice(token_secret)
        .map_err(Error::internal)?
        .chain_update(b"gridseal introduction")
        .chain_update(introduction.role.to_be_bytes())
        .chain_update(&introduction.root_fingerprint))
}

/// `token`, with the root that its issuer vouches for if it names none.
pub(crate) async fn complete(token: &JoinToken, issuer: &Target) -> anyhow::Result<JoinToken> {
    if !token.root_fingerprint.is_empty() {
        return Ok(token.clone());
    }
    let mut request = tonic::Request::new(IntroduceRequest {
        secret_id: hash_secret(&token.secret).to_vec(),
    });
    request.set_timeout(CALL_TIMEOUT);
    let introduction = EnrollmentServiceClient::new(Dialer::unverified().connect(issuer).await?)
        .introduce(request)
        .await
        .with_context(|| format!("cannot enrol with {issuer}"))?
        .into_inner();
    proof(&token.secret, &introduction)?
        .verify_slice(&introduction.proof)
        .map_err(|_| anyhow!("{issuer} cannot prove that it has the secret; check the address"))?;

    let (wanted, offered) = (token.role(), introduction.role());
    if offered != wanted && !(offered.is_person() && wanted.is_person()) {
        let mistake = format!("that secret is for the role {offered}; use this one's own");
        return Err(Status::invalid_argument(mistake).into());
    }
    Ok(JoinToken {
        root_fingerprint: introduction.root_fingerprint,
        ..token.clone()
    })
}
