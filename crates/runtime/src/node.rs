use std::sync::Arc;

use anyhow::Result;
use gridseal_api::Error;
use gridseal_api::v1::{KeyRequests, RenewResponse, Role};
use gridseal_store::Store;
use tokio::sync::{Notify, mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::Channel;

use crate::client::{Dialer, Target};
use crate::identity::{self, Identity, StoredIdentity};
use crate::{JoinOptions, Revocations};

/// What a streaming call returns.
pub type ResponseStream<T> = ReceiverStream<Result<T, Status>>;

/// One running service: its store, its identity, and the tasks that stop with it.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

struct Shared {
    store: Store,
    identity: watch::Sender<Arc<Identity>>,
    revocations: Revocations,
    issuer: Target,
    /// With the identity that it was opened under.
    issuer_channel: tokio::sync::Mutex<Option<(Arc<Identity>, Channel)>>,
    renewal_wanted: Notify,
    shutdown: CancellationToken,
}

impl Node {
    /// Loads the service's identity, enrolling first if need be, and keeps it renewed.
    /// `own_address` is empty for all but the registry. Returns `None` if `shutdown` comes first.
    pub async fn join(
        store: Store,
        role: Role,
        options: &JoinOptions,
        own_address: &str,
        shutdown: CancellationToken,
    ) -> Result<Option<Self>> {
        let joined = shutdown
            .run_until_cancelled(identity::join(&store, role, options, own_address))
            .await;
        let Some(stored) = joined.transpose()? else {
            tracing::info!("stopped while starting");
            return Ok(None);
        };
        let node = Self::new(store, stored, options.issuer.as_deref(), shutdown)?;
        node.follow_replicas(identity::CHANGES, identity::reload);
        node.follow_replicas(crate::revocations::CHANGES, |node| async move {
            Ok(node.revocations().reload().await?)
        });
        let (asker, own_address) = (node.clone(), own_address.to_owned());
        node.renew_with(move |keys| identity::ask_issuer(asker.clone(), keys, own_address.clone()));
        Ok(Some(node))
    }

    /// A node that renews nothing until [`Node::renew_with`] is called.
    pub fn new(
        store: Store,
        identity: StoredIdentity,
        issuer: Option<&str>,
        shutdown: CancellationToken,
    ) -> Result<Self> {
        let identity = Identity::load(identity)?;
        Ok(Self(Arc::new(Shared {
            revocations: Revocations::load(&store, identity.anchors.revocation_key)?,
            issuer: Target::issuer_of(identity.role(), issuer.unwrap_or(identity.issuer())),
            issuer_channel: tokio::sync::Mutex::default(),
            identity: watch::Sender::new(Arc::new(identity)),
            renewal_wanted: Notify::new(),
            store,
            shutdown,
        })))
    }

    pub fn renew_with<F>(&self, issue: impl Fn(KeyRequests) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<RenewResponse>> + Send + 'static,
    {
        self.spawn(identity::keep_fresh(self.clone(), issue));
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn revocations(&self) -> &Revocations {
        &self.0.revocations
    }

    pub fn identity(&self) -> Arc<Identity> {
        self.0.identity.borrow().clone()
    }

    /// Is marked as changed by each renewal.
    pub fn identities(&self) -> watch::Receiver<Arc<Identity>> {
        self.0.identity.subscribe()
    }

    pub(crate) fn set_identity(&self, identity: Identity) {
        self.0.identity.send_replace(Arc::new(identity));
    }

    pub(crate) fn renewal_wanted(&self) -> &Notify {
        &self.0.renewal_wanted
    }

    /// Calls others under the present identity.
    pub fn dialer(&self) -> Dialer {
        self.identity()
            .dialer()
            .refusing(self.revocations().current())
    }

    /// The registry; for the registry, the CA.
    pub fn issuer(&self) -> Target {
        self.0.issuer.clone()
    }

    /// A channel to [`Node::issuer`] that is shared until the next renewal.
    pub async fn issuer_channel(&self) -> Result<Channel, Error> {
        let identity = self.identity();
        if let Some((opened_under, channel)) = &*self.0.issuer_channel.lock().await
            && Arc::ptr_eq(opened_under, &identity)
        {
            return Ok(channel.clone());
        }
        let channel = self
            .dialer()
            .connect(&self.0.issuer)
            .await
            .map_err(|error| Error::Unavailable(error.to_string()))?;
        *self.0.issuer_channel.lock().await = Some((identity, channel.clone()));
        Ok(channel)
    }

    pub fn shutdown(&self) -> &CancellationToken {
        &self.0.shutdown
    }

    /// Runs `task` until it ends or the service stops.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.0.shutdown.clone().run_until_cancelled_owned(task));
    }

    /// Answers a streaming call with what `produce` sends, until it ends, the caller leaves or
    /// the service stops.
    pub fn stream<T, F>(&self, produce: impl FnOnce(Outlet<T>) -> F) -> ResponseStream<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let (sender, receiver) = mpsc::channel(2);
        let (producing, shutdown) = (produce(Outlet(sender.clone())), self.0.shutdown.clone());
        tokio::spawn(async move {
            let outcome = tokio::select! {
                outcome = producing => outcome,
                () = sender.closed() => return,
                () = shutdown.cancelled() => Err(Error::Unavailable("the service is stopping".into())),
            };
            if let Err(error) = outcome {
                let _ = sender.send(Err(error.into())).await;
            }
        });
        ReceiverStream::new(receiver)
    }
}

/// The producer's end of a [`ResponseStream`].
pub struct Outlet<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Outlet<T> {
    /// Waits while the caller is slow.
    pub async fn send(&self, message: T) -> Result<(), Error> {
        self.0
            .send(Ok(message))
            .await
            .map_err(|_| Error::Unavailable("the caller has gone".into()))
    }
}
