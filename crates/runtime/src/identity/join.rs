//! A service's first start: enrolling, or finding that it has.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use gridseal_api::hash_secret;
use gridseal_api::v1::{JoinToken, Role};
use gridseal_client::{NewKeys, Peer, enroll, keep_trying};
use gridseal_store::{Span, Store, Table};
use tonic::{Code, Status};

use super::{IDENTITY, StoredIdentity};
use crate::JoinOptions;

/// Keys that await their certificates, by the request that they are for.
pub(crate) const NEW_KEYS: Table<NewKeys> = Table::new("new keys");
/// A service that has an identity should soon be serving, whatever becomes of a new token or secret.
const REJOIN_TIMEOUT: Duration = Duration::from_secs(10);

/// The identity in `store`. A service enrols if it has none, or if it is given a token other than
/// the one that it joined with: that is how one comes back, with its data, after being replaced.
pub(crate) async fn join(
    store: &Store,
    role: Role,
    options: &JoinOptions,
    own_address: &str,
) -> Result<StoredIdentity> {
    let Some(held) = store.read(|txn| txn.get(&IDENTITY, "")).await? else {
        let joined = join_first(store, role, options, own_address).await;
        if joined.is_err() {
            // The disk may be a new one, which `gridseal restore` must find empty.
            store.remove_if_empty()?;
        }
        return joined;
    };
    // A token file may well be gone once it has been used.
    let token = match options.read(role).ok().flatten() {
        Some(token) if hash_secret(&token.secret)[..] != held.token_hash[..] => token,
        _ => return Ok(held),
    };
    let name = Peer::parse(&held.x509)
        .map(|held| held.name)
        .unwrap_or_default();
    let mut options = options.clone();
    options.join_timeout = options.join_timeout.min(REJOIN_TIMEOUT);
    let joined = join_with(store, role, token, &options, &name, own_address).await;
    Ok(joined.unwrap_or_else(|error| {
        tracing::warn!(
            cause = gridseal_process::describe(&error),
            "keeping the present identity"
        );
        held
    }))
}

/// The keys of a request stay unless it is refused for good, since its answer may only have been lost.
async fn join_first(
    store: &Store,
    role: Role,
    options: &JoinOptions,
    own_address: &str,
) -> Result<StoredIdentity> {
    let token = options
        .read(role)?
        .map_or_else(|| options.token.require(), Ok)?;
    let token_hash = hash_secret(&token.secret).to_vec();
    let error = match join_with(store, role, token, options, "", own_address).await {
        Ok(joined) => return Ok(joined),
        Err(error) => error,
    };
    let refusal = (error.downcast_ref::<Status>())
        .filter(|status| status.code() == Code::Unauthenticated)
        .and_then(|status| status.message().split(';').next())
        .map(str::to_owned);
    let Some(refusal) = refusal else {
        return Err(error);
    };
    let forgotten = store.write(move |txn| -> Result<()> {
        txn.use_reserve();
        txn.delete(&NEW_KEYS, &token_hash);
        Ok(())
    });
    forgotten.await?;
    let (place, restore) = match store.is_shared() {
        true => ("the database".to_owned(), "restore its dump"),
        false => (
            format!("the directory {}", store.dir().display()),
            "put a backup there with `gridseal restore`",
        ),
    };
    let otherwise = match role {
        Role::Registry => "with no backup begin again with a new CA",
        _ => "start it with a new token from `gridseal service replace`",
    };
    Err(anyhow!(
        "{refusal}, and {place} holds no {role}; if its data is lost, {restore}, or {otherwise}"
    ))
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
    let (token_hash, issuer) = (hash_secret(&token.secret).to_vec(), token.address.clone());
    token.address = options.issuer.clone().unwrap_or(token.address);

    let keys = new_keys(store, role, &token_hash).await?;
    let response = keep_trying(options.join_timeout, || {
        let rest = gridseal_api::v1::EnrollRequest {
            name: name.to_owned(),
            address: own_address.to_owned(),
            ..Default::default()
        };
        enroll(&token, &keys, rest)
    })
    .await?;
    let mut joined = StoredIdentity::first(
        &keys,
        &response.grant.unwrap_or_default(),
        response.trust.unwrap_or_default(),
    )?;
    let secrets = response.station_secrets.unwrap_or_default();
    joined.neighbourhood_key = secrets.neighbourhood_key;
    joined.laka_master = secrets.laka_master;
    (joined.token_hash, joined.issuer) = (token_hash, issuer);
    save(store, &joined).await?;
    tracing::info!(name = response.name, "enrolled");
    Ok(joined)
}

/// The keys of the unfinished request for `context`, or new ones, on disk either way.
pub(super) async fn new_keys(store: &Store, role: Role, context: &[u8]) -> Result<NewKeys> {
    let context = context.to_vec();
    let keys = store.write(move |txn| {
        // A station with a full disk needs fresh certificates in order to drain.
        txn.use_reserve();
        let keys = txn
            .get(&NEW_KEYS, &context)?
            .map_or_else(|| NewKeys::generate(role), Ok)?;
        txn.put(&NEW_KEYS, &context, &keys);
        Ok(keys)
    });
    keys.await
}

/// Stores `identity`, which finishes every request.
async fn save(store: &Store, identity: &StoredIdentity) -> Result<()> {
    let identity = identity.clone();
    let saved = store.write(move |txn| {
        txn.use_reserve();
        txn.delete_span(&NEW_KEYS, Span::all(), usize::MAX)?;
        txn.put(&IDENTITY, "", &identity);
        crate::revocations::forget_if_foreign(txn, &identity.trust)?;
        txn.next(super::CHANGES, 0)?;
        Ok(())
    });
    saved.await
}
