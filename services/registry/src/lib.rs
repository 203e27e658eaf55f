//! The registry: who exists and where they belong. It enrols, renews and revokes through the CA,
//! and streams each service its directory.

mod api;
mod bootstrap;
mod ca;
mod declared;
mod details;
mod directory;
mod enrollment;
mod fleet;
mod issuing;
mod members;
mod meters;
mod moves;
mod queues;
mod relay;
mod relay_keys;
mod revoking;
mod rotation;
mod scope;
mod sealing;
mod stranded;
mod upstreams;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::Result;
use gridseal_api::v1::directory_service_server::DirectoryServiceServer;
use gridseal_api::v1::enrollment_service_server::EnrollmentServiceServer;
use gridseal_api::v1::queue_service_server::QueueServiceServer;
use gridseal_api::v1::registry_service_server::RegistryServiceServer;
use gridseal_api::v1::rotation_service_server::RotationServiceServer;
use gridseal_api::v1::{JoinToken, Role, Subject};
use gridseal_runtime::invitation::{self, Invitation};
use gridseal_runtime::server::{self, Listener, MAX_LIST_MESSAGE, MAX_OPEN_REQUEST};
use gridseal_runtime::{JoinOptions, Node, Operations, ServiceOptions};
use gridseal_store::{Format, Txn};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::declared::Declared;
use crate::issuing::Issuer;

pub const STORE: Format = Format {
    kind: "registry store",
    version: 2,
};
/// What a passphrase encrypts beside the identity. The members have the stations' shared secrets.
pub const KEY_TABLES: &[&str] = &[relay_keys::SECRETS.name(), fleet::MEMBERS.name()];

#[derive(Clone, clap::Args)]
#[group(id = "registry")]
pub struct Options {
    /// Where everyone reaches the registry; it goes into their tokens [default: the listen address]
    #[arg(long, value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// A TOML file of services, people and meters that join by secrets; it is applied at every start
    #[arg(long, value_name = "FILE")]
    members_file: Option<PathBuf>,
    /// Revoke the person called `admin` and write a new admin.token; pass it for one start only
    #[arg(long)]
    reset_admin: bool,
    #[command(flatten)]
    pub service: ServiceOptions,
    #[command(flatten)]
    join: JoinOptions,
    #[command(flatten)]
    database: gridseal_runtime::DatabaseOptions,
}

/// What every call shares. All that changes is in the store.
#[derive(Clone)]
struct Registry {
    node: Node,
    address: Arc<str>,
    issuer: Issuer,
}

impl Registry {
    /// Returns the text of a new token for `subject`.
    fn invite(&self, txn: &mut Txn, subject: Subject, lifetime: u64) -> String {
        let token = JoinToken::generate(
            subject.role(),
            &self.address,
            &self.node.identity().trust.x509_root,
        );
        Invitation::offer(txn, &token, subject, lifetime)
    }

    async fn read<T: Send + 'static>(
        &self,
        query: impl FnOnce(&Self, &Txn) -> gridseal_api::Result<T> + Send + 'static,
    ) -> gridseal_api::Result<T> {
        let registry = self.clone();
        self.node
            .store()
            .read(move |txn| query(&registry, txn))
            .await
    }

    async fn write<T: Send + 'static>(
        &self,
        change: impl FnOnce(&Self, &mut Txn) -> gridseal_api::Result<T> + Send + 'static,
    ) -> gridseal_api::Result<T> {
        let registry = self.clone();
        self.node
            .store()
            .write(move |txn| change(&registry, txn))
            .await
    }
}

/// Runs the registry until `shutdown`.
pub async fn run(options: Options, shutdown: CancellationToken) -> Result<()> {
    let listener = Listener::bind(&options.service, Role::Registry)?;
    let address = listener.public_address(options.advertise.as_deref())?;
    let declared = options.members_file.as_deref().map(Declared::load);
    let declared = declared.transpose()?.unwrap_or_default();
    let store = options
        .database
        .open_store(&options.service, Role::Registry, STORE, &[], KEY_TABLES)
        .await?;
    let Some(node) = Node::join(store, Role::Registry, &options.join, &address, shutdown).await?
    else {
        return Ok(());
    };
    let registry = Registry {
        node: node.clone(),
        address: address.into(),
        issuer: Issuer::start(&node),
    };

    bootstrap::prepare(&registry, declared, options.reset_admin).await?;
    node.spawn(ca::follow(registry.clone()));
    node.spawn(upstreams::finish_rerouting(node.store().clone()));
    invitation::sweep(&node);
    let routes = Routes::new(RegistryServiceServer::new(registry.clone()))
        .add_service(QueueServiceServer::new(registry.clone()))
        .add_service(RotationServiceServer::new(registry.clone()))
        .add_service(
            EnrollmentServiceServer::new(registry.clone())
                .max_decoding_message_size(MAX_OPEN_REQUEST),
        )
        .add_service(
            DirectoryServiceServer::new(registry).max_decoding_message_size(MAX_LIST_MESSAGE),
        );
    let stranded = stranded::follow(&node);
    let operations = Operations::new(&node).with_details(move |status| {
        status.stranded.clone_from(&stranded.borrow());
        Ok(())
    });
    server::serve(&node, listener, routes, operations).await
}
