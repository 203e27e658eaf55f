//! One running service, and the tasks and streams that stop with it.

use std::sync::Arc;

use anyhow::Result;
use gridseal_api::Error;
use gridseal_api::v1::{RenewRequest, RenewResponse, Role, Trust};
use gridseal_client::{Dialer, Target};
use gridseal_store::Store;
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::transport::Channel;

use crate::identity::{self, Identity, Renewal, StoredIdentity};
use crate::{JoinOptions, Revocations};

/// What a streaming call returns.
pub type ResponseStream<T> = ReceiverStream<Result<T, Status>>;

/// One running service: its store, its identity, and the tasks that stop with it.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

struct Shared {
    store: Store,
    renewal: Renewal,
    revocations: Revocations,
    issuer: Target,
    /// With the identity that it was opened under.
    issuer_channel: tokio::sync::Mutex<Option<(Arc<Identity>, Channel)>>,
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
        node.follow_replicas(identity::CHANGES, |node| async move {
            node.renewal().reload().await
        });
        node.follow_replicas(crate::revocations::CHANGES, |node| async move {
            Ok(node.revocations().reload().await?)
        });
        let (asker, own_address) = (node.clone(), own_address.to_owned());
        node.renew_with(move |request| {
            identity::ask_issuer(asker.dialer(), asker.issuer(), request, own_address.clone())
        });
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
        let revocations = Revocations::load(&store, &identity.trust)?;
        let node = Self(Arc::new(Shared {
            issuer: Target::issuer_of(identity.role(), issuer.unwrap_or(identity.issuer())),
            issuer_channel: tokio::sync::Mutex::default(),
            renewal: Renewal::new(&store, &revocations, identity),
            revocations,
            store,
            shutdown,
        }));
        node.spawn(node.revocations().clone().migrate());
        Ok(node)
    }

    pub fn renew_with<F>(&self, issue: impl Fn(RenewRequest) -> F + Send + Sync + 'static)
    where
        F: Future<Output = Result<RenewResponse>> + Send + 'static,
    {
        self.spawn(self.renewal().clone().keep_fresh(issue));
    }

    pub fn store(&self) -> &Store {
        &self.0.store
    }

    pub fn revocations(&self) -> &Revocations {
        &self.0.revocations
    }

    pub fn identity(&self) -> Arc<Identity> {
        self.renewal().identity()
    }

    /// Is marked as changed by each renewal, and by each step of a rotation.
    pub fn identities(&self) -> watch::Receiver<Arc<Identity>> {
        self.renewal().identities()
    }

    /// Follows a rotation: stores and obeys `trust`, if it is a later step than the one held.
    pub async fn adopt_trust(&self, trust: Trust) -> Result<(), Error> {
        let adopted = self.renewal().adopt(trust).await;
        adopted.map_err(|error| Error::NotReady(gridseal_process::describe(&error)))
    }

    pub(crate) fn renewal(&self) -> &Renewal {
        &self.0.renewal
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
