use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use gridseal_api::hash_secret;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{EnrollRequest, EnrollResponse, JoinToken, Role};
use gridseal_store::{Format, Span, Store, Table, file};
use tonic::{Code, Status};

use super::{IDENTITY, NewKeys, StoredIdentity};
use crate::client::{Dialer, Target};
use crate::{Backoff, JoinOptions, Peer, secret};

/// Keys that await their certificates, by the context of their proofs.
const NEW_KEYS: Table<NewKeys> = Table::new("new keys");
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(30);
/// A service that has an identity should soon be serving, whatever becomes of a new token or secret.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(10);
const UNFINISHED_FILE: &str = "enrolling.key";
const UNFINISHED: Format = Format {
    kind: "enrolment key file",
    version: 1,
};

#[derive(prost::Message)]
#[prost(skip_debug)]
struct Unfinished {
    #[prost(bytes, tag = "1")]
    token_hash: Vec<u8>,
    #[prost(message, required, tag = "2")]
    keys: NewKeys,
}

/// Trades `token` for certificates on `keys`. `own_address` is empty for all but the registry.
/// `name` is the only one that the token may be for, unless it is empty.
async fn enroll(
    token: &JoinToken,
    keys: &NewKeys,
    name: &str,
    own_address: &str,
) -> Result<EnrollResponse> {
    let issuer = Target::issuer_of(token.role(), &token.address);
    let token = &secret::complete(token, &issuer).await?;
    let channel = Dialer::for_token(token).connect(&issuer).await?;
    let mut request = tonic::Request::new(EnrollRequest {
        secret: token.secret.clone(),
        keys: Some(keys.requests(&hash_secret(&token.secret))?),
        address: own_address.to_owned(),
        name: name.to_owned(),
    });
    request.set_timeout(CALL_TIMEOUT);
    let response = EnrollmentServiceClient::new(channel).enroll(request).await;
    Ok(response
        .with_context(|| format!("cannot enrol with {issuer}"))?
        .into_inner())
}

/// Enrols a meter or a person. The keys wait in `dir` until [`finish_enrolment`], so that a retry
/// with the same token sends the same request. `name` is that of an earlier enrolment there, if any.
pub async fn enroll_from(
    dir: &Path,
    token: &JoinToken,
    name: &str,
) -> Result<(NewKeys, EnrollResponse)> {
    let (path, token_hash) = (
        dir.join(UNFINISHED_FILE),
        hash_secret(&token.secret).to_vec(),
    );
    let unfinished = match file::load::<Unfinished>(&path, UNFINISHED)?
        .filter(|earlier| earlier.token_hash == token_hash)
    {
        Some(earlier) => earlier,
        None => Unfinished {
            token_hash,
            keys: NewKeys::generate(token.role())?,
        },
    };
    file::save(&path, UNFINISHED, &unfinished)?;
    let response = enroll(token, &unfinished.keys, name, "").await?;
    Ok((unfinished.keys, response))
}

/// Call it once what [`enroll_from`] returned is stored.
pub fn finish_enrolment(dir: &Path) -> Result<()> {
    Ok(file::remove(&dir.join(UNFINISHED_FILE))?)
}

/// The identity in `store`. A service enrols if it has none, or if it is given a token other than
/// the one that it joined with: that is how one comes back, with its data, after being replaced.
pub(crate) async fn join(
    store: &Store,
    role: Role,
    options: &JoinOptions,
    own_address: &str,
) -> Result<StoredIdentity> {
    let held = store.read(|txn| txn.get(&IDENTITY, "")).await?;
    let token = match &held {
        None => options
            .read(role)?
            .map_or_else(|| options.token.require(), Ok)?,
        // A token file may well be gone once it has been used.
        Some(held) => match options.read(role).ok().flatten() {
            Some(token) if hash_secret(&token.secret)[..] != held.token_hash[..] => token,
            _ => return Ok(held.clone()),
        },
    };
    let name = held
        .as_ref()
        .and_then(|held| Peer::parse(&held.x509))
        .map(|held| held.name)
        .unwrap_or_default();
    let mut options = options.clone();
    if held.is_some() {
        options.join_timeout = options.join_timeout.min(REJOIN_TIMEOUT);
    }
    match (
        join_with(store, role, token, &options, &name, own_address).await,
        held,
    ) {
        (Err(error), Some(held)) => {
            tracing::warn!(
                cause = crate::process::describe(&error),
                "keeping the present identity"
            );
            Ok(held)
        }
        (joined, _) => joined,
    }
}

async fn join_with(
    store: &Store,
    role: Role,
    mut token: JoinToken,
    options: &JoinOptions,
    name: &str,
    own_address: &str,
) -> Result<StoredIdentity> {
    ensure!(
        token.role() == role,
        "that token enrols a {}, not a {role}; use the {role}'s own",
        token.role()
    );
    let mut identity = StoredIdentity::default();
    identity.token_hash = hash_secret(&token.secret).to_vec();
    identity.issuer = token.address.clone();
    token.address = options.issuer.clone().unwrap_or(token.address);

    let keys = new_keys(store, role, &identity.token_hash).await?;
    let response = keep_trying(options.join_timeout, || {
        enroll(&token, &keys, name, own_address)
    })
    .await?;
    let secrets = response.station_secrets.unwrap_or_default();
    identity.neighbourhood_key = secrets.neighbourhood_key;
    identity.laka_master = secrets.laka_master;
    let joined = identity.renewed(
        &keys,
        &response.grant.unwrap_or_default(),
        response.trust.unwrap_or_default(),
    )?;
    save(store, &joined).await?;
    tracing::info!(name = response.name, "enrolled");
    Ok(joined)
}

/// Repeats `attempt` until it succeeds, a server refuses it for good, or `patience` has run out.
pub async fn keep_trying<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let (started, mut backoff) = (Instant::now(), Backoff::reconnect());
    loop {
        match attempt().await {
            Err(error) if may_pass(&error) && started.elapsed() < patience => backoff.pause().await,
            outcome => return outcome,
        }
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    let refusals = [
        Code::Unauthenticated,
        Code::PermissionDenied,
        Code::InvalidArgument,
    ];
    error
        .downcast_ref::<Status>()
        .is_none_or(|status| !refusals.contains(&status.code()))
}

/// The keys of the unfinished request for `context`, or new ones, on disk either way.
pub(super) async fn new_keys(store: &Store, role: Role, context: &[u8]) -> Result<NewKeys> {
    let context = context.to_vec();
    let keys = store.write(move |txn| {
        let keys = txn
            .get(&NEW_KEYS, &context)?
            .map_or_else(|| NewKeys::generate(role), Ok)?;
        txn.put(&NEW_KEYS, &context, &keys);
        Ok(keys)
    });
    keys.await
}

/// Stores `identity`, which finishes every request.
pub(super) async fn save(store: &Store, identity: &StoredIdentity) -> Result<()> {
    let identity = identity.clone();
    let saved = store.write(move |txn| {
        txn.delete_span(&NEW_KEYS, Span::all(), usize::MAX)?;
        txn.put(&IDENTITY, "", &identity);
        txn.next(super::CHANGES, 0)?;
        Ok(())
    });
    saved.await
}
