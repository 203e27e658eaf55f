//! Keeping a service's certificates fresh, and its trust up to date.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{RenewRequest, RenewResponse, Trust};
use gridseal_api::{RENEWAL_CONTEXT, time};
use gridseal_client::{Dialer, Target};
use gridseal_process::{Backoff, describe};
use gridseal_protocol::Serial;
use gridseal_store::{Store, Txn};
use tokio::sync::{Mutex, watch};

use super::join::{NEW_KEYS, new_keys};
use super::{CHANGES, IDENTITY, Identity, StoredIdentity};
use crate::Revocations;

/// The clock is read again at least this often, since it can be set while a task sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// Holds a service's present identity, and replaces it when it is due.
#[derive(Clone)]
pub(crate) struct Renewal {
    store: Store,
    revocations: Revocations,
    identity: watch::Sender<Arc<Identity>>,
    /// Is held while the identity is replaced.
    changing: Arc<Mutex<()>>,
    /// When the last certificate that the registry has given this service expires.
    registered_expiry: watch::Sender<u64>,
    /// A certificate of this service's that the registry has lost to a restore.
    unregistered: watch::Sender<Option<Serial>>,
}

impl Renewal {
    pub(crate) fn new(store: &Store, revocations: &Revocations, identity: Identity) -> Self {
        Self {
            store: store.clone(),
            revocations: revocations.clone(),
            identity: watch::Sender::new(Arc::new(identity)),
            changing: Arc::default(),
            registered_expiry: watch::Sender::new(0),
            unregistered: watch::Sender::new(None),
        }
    }

    pub(crate) fn identity(&self) -> Arc<Identity> {
        self.identity.borrow().clone()
    }

    pub(crate) fn identities(&self) -> watch::Receiver<Arc<Identity>> {
        self.identity.subscribe()
    }

    /// Has the identity renewed, due or not, if it lacks certificates that last until `expires_at`.
    pub(crate) fn catch_up_with(&self, expires_at: u64) {
        self.registered_expiry.send_replace(expires_at);
    }

    /// Has the identity renewed, due or not, if it still calls with the certificate `serial`.
    pub(crate) fn replace_soon(&self, serial: Serial) {
        self.unregistered.send_replace(Some(serial));
    }

    fn next_renewal(&self) -> (u64, u32) {
        let identity = self.identity();
        match *self.unregistered.borrow() == Some(identity.certificate.serial) {
            true => (0, identity.trust.active_key_set()),
            false => identity.next_renewal(),
        }
    }

    /// Renews through `issue` for as long as the service runs.
    pub(crate) async fn keep_fresh<F>(self, issue: impl Fn(RenewRequest) -> F)
    where
        F: Future<Output = Result<RenewResponse>>,
    {
        let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));
        let (mut identities, mut registered) =
            (self.identities(), self.registered_expiry.subscribe());
        let mut unregistered = self.unregistered.subscribe();
        loop {
            let due = Duration::from_secs(self.next_renewal().0);
            let wait = due.saturating_sub(time::since_epoch()).min(LONGEST_SLEEP);
            let outcome = tokio::select! {
                () = tokio::time::sleep(wait) => self.renew_if_due(&issue).await,
                _ = registered.changed() => self.renew_if_superseded(&issue).await,
                _ = identities.changed() => continue,
                _ = unregistered.changed() => continue,
            };
            match outcome {
                Ok(()) => backoff.reset(),
                Err(error) => {
                    tracing::warn!(cause = describe(&error), "cannot renew the certificates");
                    backoff.pause().await;
                }
            }
        }
    }

    async fn renew_if_due<F>(&self, issue: &impl Fn(RenewRequest) -> F) -> Result<()>
    where
        F: Future<Output = Result<RenewResponse>>,
    {
        if self.store.is_shared() {
            self.reload().await?;
        }
        let (due, key_set) = self.next_renewal();
        if time::now() < due {
            return Ok(());
        }
        self.renew(key_set, issue).await
    }

    async fn renew_if_superseded<F>(&self, issue: &impl Fn(RenewRequest) -> F) -> Result<()>
    where
        F: Future<Output = Result<RenewResponse>>,
    {
        let present = self.identity();
        if *self.registered_expiry.borrow() <= present.expires_last_at() {
            return Ok(());
        }
        self.renew(present.trust.key_set, issue).await?;
        if present.trust.next_is_active {
            self.renew(present.trust.active_key_set(), issue).await?;
        }
        Ok(())
    }

    async fn renew<F>(&self, key_set: u32, issue: &impl Fn(RenewRequest) -> F) -> Result<()>
    where
        F: Future<Output = Result<RenewResponse>>,
    {
        let request = match key_set {
            0 => RENEWAL_CONTEXT.to_vec(),
            _ => [RENEWAL_CONTEXT, &key_set.to_be_bytes()].concat(),
        };
        let keys = new_keys(&self.store, self.identity().role(), &request).await?;
        let asking = issue(RenewRequest {
            keys: Some(keys.requests(RENEWAL_CONTEXT)?),
            key_set: Some(key_set),
            ..Default::default()
        });
        let RenewResponse { grant, trust } = asking.await?;
        let (grant, trust) = (grant.unwrap_or_default(), trust.unwrap_or_default());
        let lifetime = Duration::from_secs(grant.expires_at.saturating_sub(grant.issued_at));
        let renewing = self.change(move |txn, present| {
            txn.delete(&NEW_KEYS, request);
            present.renewed(&keys, &grant, trust)
        });
        renewing.await?;
        let renewed = self.identity();
        // The answer may have brought the news that the set asked for is retired.
        let key_set = key_set.max(renewed.trust.key_set);
        tracing::info!(serial = %renewed.certificate.serial, key_set, "renewed the certificates");
        if time::now() >= renewed.renew_at(key_set) {
            // Renewing in a loop would push out the earlier keys, which meters still depend on.
            tracing::warn!(
                "the new certificates look old already; check the clock here and at the CA"
            );
            tokio::time::sleep(lifetime / 10).await;
        }
        Ok(())
    }

    /// Stores and obeys `offered`, if it is a later step than the trust held.
    pub(crate) async fn adopt(&self, offered: Trust) -> Result<()> {
        if offered.step() <= self.identity().trust.step() {
            return Ok(());
        }
        self.change(move |_, present| present.trusting(offered))
            .await
    }

    async fn change(
        &self,
        change: impl FnOnce(&mut Txn, &StoredIdentity) -> Result<StoredIdentity> + Send + 'static,
    ) -> Result<()> {
        let _alone = self.changing.lock().await;
        let (present, is_shared) = (self.identity(), self.store.is_shared());
        let changed = self.store.write(move |txn| {
            txn.use_reserve();
            let of_replicas = txn.get(&IDENTITY, "")?.filter(|_| is_shared);
            let changed = change(txn, of_replicas.as_ref().unwrap_or(&present.stored))?;
            txn.put(&IDENTITY, "", &changed);
            txn.next(CHANGES, 0)?;
            Identity::load(changed)
        });
        self.obey(changed.await?);
        Ok(())
    }

    /// Takes over the identity that another replica has changed.
    pub(crate) async fn reload(&self) -> Result<()> {
        let _alone = self.changing.lock().await;
        let stored = self.store.read(|txn| txn.get(&IDENTITY, "")).await?;
        if let Some(stored) = stored.filter(|stored| stored.differs_from(&self.identity().stored)) {
            self.obey(Identity::load(stored)?);
        }
        Ok(())
    }

    fn obey(&self, identity: Identity) {
        let trust = &identity.trust;
        if trust.step() != self.identity().trust.step() {
            let stage = gridseal_api::names::of_variant(trust.stage());
            let key_set = trust.newest_key_set();
            tracing::info!(stage, key_set, "the CA's keys have changed");
            self.revocations.obey_trust(trust);
        }
        self.identity.send_replace(Arc::new(identity));
    }
}

/// Asks the registry, or for the registry the CA, to certify the keys in `request`.
pub(crate) async fn ask_issuer(
    dialer: Dialer,
    issuer: Target,
    request: RenewRequest,
    own_address: String,
) -> Result<RenewResponse> {
    let channel = dialer.connect(&issuer).await?;
    let mut request = tonic::Request::new(RenewRequest {
        address: own_address,
        ..request
    });
    request.set_timeout(CALL_TIMEOUT);
    Ok(EnrollmentServiceClient::new(channel)
        .renew(request)
        .await?
        .into_inner())
}
