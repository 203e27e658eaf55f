//! The issuer's side of join tokens: the registry's for everyone, and the CA's for the registry.

use std::time::Duration;

use gridseal_api::v1::{Grant, JoinToken, KeyRequests, Subject};
use gridseal_api::{Error, Result, hash_secret, time};
use gridseal_store::{Table, Txn};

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
}

impl Invitation {
    /// Makes `token` good for enrolling `subject`, and returns its text.
    pub fn offer(txn: &mut Txn, token: &JoinToken, subject: Subject, lifetime: u64) -> String {
        let invitation = Self {
            subject,
            expires_at: time::now() + lifetime,
            answer: None,
        };
        txn.put(&INVITATIONS, hash_secret(&token.secret), &invitation);
        token.to_text()
    }

    pub(crate) fn withdraw(txn: &mut Txn, secret_hash: &[u8]) {
        txn.delete(&INVITATIONS, secret_hash);
    }

    pub fn find(txn: &Txn, secret: &[u8]) -> Result<Self> {
        txn.get(&INVITATIONS, hash_secret(secret))?
            .ok_or_else(|| refusal("is not known here"))
    }

    /// Whether the token in `text` is known, unused and unexpired.
    pub fn is_open(txn: &Txn, text: &str) -> bool {
        let found = text
            .parse()
            .and_then(|token: JoinToken| Self::find(txn, &token.secret));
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
