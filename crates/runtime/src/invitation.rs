//! The issuer's side of join tokens: the registry's for everyone, and the CA's for the registry.

use std::time::Duration;

use gridseal_api::v1::{Grant, JoinToken, KeyRequests, Subject, Trust};
use gridseal_api::{Error, Result, hash_secret, time};
use gridseal_store::{Table, Txn};
use sha2::{Digest, Sha256};

use crate::Node;

/// By the hash of the token's secret.
const INVITATIONS: Table<Invitation> = Table::new("invitations");

/// For how long a token works unless the operator says otherwise.
pub const DEFAULT_LIFETIME: u64 = 7 * 86_400;
/// A token that was used in its last moments can still be retried for this long.
const RETRY_SECONDS: u64 = 3600;
/// An expired token is remembered for this long, so that its refusal can say why.
const REMEMBERED_SECONDS: u64 = 7 * 86_400;
const SWEEP_INTERVAL: Duration = Duration::from_secs(6 * 3600);

/// A grant, kept so that a repeat of its request gets the same one.
#[derive(Clone, PartialEq, prost::Message)]
pub struct Answer {
    #[prost(bytes, tag = "1")]
    request_digest: Vec<u8>,
    #[prost(message, required, tag = "2")]
    pub grant: Grant,
}

impl Answer {
    pub fn new(request: &KeyRequests, grant: Grant) -> Self {
        Self {
            request_digest: request.digest(),
            grant,
        }
    }

    /// The grant, if `request` is the one that it answered.
    pub fn repeat(&self, request: &KeyRequests) -> Option<Grant> {
        (self.request_digest == request.digest()).then(|| self.grant.clone())
    }
}

/// What a token is good for.
#[derive(Clone, prost::Message)]
pub struct Invitation {
    #[prost(message, required, tag = "1")]
    pub subject: Subject,
    #[prost(uint64, tag = "2")]
    expires_at: u64,
    #[prost(message, optional, tag = "3")]
    answer: Option<Answer>,
    /// Of the root that the token names; empty for a secret, which names none. Earlier releases,
    /// which had only the first root, leave it out.
    #[prost(bytes, optional, tag = "40")]
    root_fingerprint: Option<Vec<u8>>,
}

impl Invitation {
    /// Makes `token` good for enrolling `subject`, and returns its text.
    pub fn offer(txn: &mut Txn, token: &JoinToken, subject: Subject, lifetime: u64) -> String {
        let invitation = Self {
            subject,
            expires_at: time::now() + lifetime,
            answer: None,
            root_fingerprint: Some(token.root_fingerprint.clone()),
        };
        txn.put(&INVITATIONS, hash_secret(&token.secret), &invitation);
        token.to_text()
    }

    pub(crate) fn withdraw(txn: &mut Txn, secret_hash: &[u8]) {
        txn.delete(&INVITATIONS, secret_hash);
    }

    pub fn find(txn: &Txn, secret: &[u8], trust: &Trust) -> Result<Self> {
        let invitation = txn.get(&INVITATIONS, hash_secret(secret))?;
        let invitation = invitation.ok_or_else(|| refusal("is not known here"))?;
        let is_trusted = match &invitation.root_fingerprint {
            Some(named) => named.is_empty() || named[..] == Sha256::digest(&trust.x509_root)[..],
            None => trust.key_set == 0 || crate::secret::is_known(txn, &hash_secret(secret))?,
        };
        is_trusted
            .then_some(invitation)
            .ok_or_else(|| refusal("names a root that has been retired"))
    }

    /// Whether the token in `text` is known, unused and unexpired.
    pub fn is_open(txn: &Txn, text: &str, trust: &Trust) -> bool {
        let found = text
            .parse()
            .and_then(|token: JoinToken| Self::find(txn, &token.secret, trust));
        found.is_ok_and(|invitation| {
            invitation.answer.is_none() && time::now() < invitation.expires_at
        })
    }

    /// The earlier grant if `keys` repeats the request that spent the token; nothing if it is unspent.
    pub fn check(&self, keys: &KeyRequests) -> Result<Option<Grant>> {
        let now = time::now();
        match &self.answer {
            None if now < self.expires_at => Ok(None),
            None => Err(refusal("has expired")),
            Some(answer) => {
                let in_time = now < self.expires_at.max(answer.grant.issued_at + RETRY_SECONDS);
                answer
                    .repeat(keys)
                    .filter(|_| in_time)
                    .map(Some)
                    .ok_or_else(spent)
            }
        }
    }

    pub fn spend(mut self, txn: &mut Txn, secret: &[u8], answer: Answer) {
        self.answer = Some(answer);
        self.expires_at = self.expires_at.min(time::now() + DEFAULT_LIFETIME);
        txn.put(&INVITATIONS, hash_secret(secret), &self);
    }
}

pub fn spent() -> Error {
    refusal("has already been used")
}

pub fn withdrawn() -> Error {
    refusal("has been withdrawn")
}

fn refusal(why: &str) -> Error {
    Error::Unauthenticated(format!(
        "the join token {why}; ask an operator for a new one"
    ))
}

/// Forgets old tokens, for as long as the service runs.
pub fn sweep(node: &Node) {
    node.sweep(SWEEP_INTERVAL, INVITATIONS, |txn, key, invitation| {
        if invitation.expires_at + REMEMBERED_SECONDS < time::now() {
            txn.delete(&INVITATIONS, key);
        }
        Ok(())
    });
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::Role;
    use gridseal_client::JoinSecret;
    use gridseal_store::{Format, Store};

    use super::*;

    #[tokio::test]
    async fn the_first_releases_secrets_outlast_its_root_and_its_tokens_do_not() {
        let [dir, secrets] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let format = Format {
            kind: "test",
            version: 1,
        };
        let store = Store::open(dir.path(), format, 1 << 20).unwrap();
        let path = secrets.path().join("secret");
        std::fs::write(&path, [b'x'; 32]).unwrap();
        let secret = JoinSecret::read(&path).unwrap();
        let checked = store.write(move |txn| -> Result<()> {
            crate::secret::offer(txn, &secret, Subject::default(), b"root")?;
            let retired = Trust {
                key_set: 1,
                ..Default::default()
            };
            for (token, works) in [
                (secret.token(Role::Meter, ""), true),
                (JoinToken::generate(Role::Meter, "", b"root"), false),
            ] {
                txn.put(
                    &INVITATIONS,
                    hash_secret(&token.secret),
                    &Invitation::default(),
                );
                Invitation::find(txn, &token.secret, &Trust::default())?;
                assert_eq!(
                    Invitation::find(txn, &token.secret, &retired).is_ok(),
                    works
                );
            }
            Ok(())
        });
        checked.await.unwrap();
    }
}
