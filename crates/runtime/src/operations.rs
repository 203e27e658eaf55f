//! The calls that every service offers: status and backup.

use std::fs::File;
use std::io::Seek;
use std::sync::Arc;

use gridseal_api::v1::operations_service_server::OperationsService;
use gridseal_api::v1::{
    CreateBackupRequest, CreateBackupResponse, GetStatusRequest, GetStatusResponse, Role,
};
use gridseal_api::{Error, Result, time};
use gridseal_store::{Store, backup};
use tokio::io::AsyncReadExt;
use tonic::{Request, Response};

use crate::server::Reply;

use crate::{Node, ResponseStream, audit, server};

const CHUNK_BYTES: usize = 256 << 10;

type Details = dyn Fn(&mut GetStatusResponse) -> Result<()> + Send + Sync;

/// Status and backup, which every service offers.
pub struct Operations {
    node: Node,
    details: Arc<Details>,
    backup_refusal: Option<&'static str>,
}

impl Operations {
    pub fn new(node: &Node) -> Self {
        Self {
            node: node.clone(),
            details: Arc::new(|_| Ok(())),
            backup_refusal: None,
        }
    }

    /// Lets `details` fill in what only this kind of service knows.
    pub fn with_details(
        self,
        details: impl Fn(&mut GetStatusResponse) -> Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self {
            details: Arc::new(details),
            ..self
        }
    }

    /// Refuses backups over the network, if there is a reason to.
    pub fn refusing_backups(self, reason: Option<&'static str>) -> Self {
        Self {
            backup_refusal: reason,
            ..self
        }
    }
}

#[tonic::async_trait]
impl OperationsService for Operations {
    async fn get_status(&self, request: Request<GetStatusRequest>) -> Reply<GetStatusResponse> {
        let identity = self.node.identity();
        let mut status = GetStatusResponse {
            name: identity.name().to_owned(),
            role: identity.role().into(),
            version: env!("CARGO_PKG_VERSION").to_owned(),
            expire_time: time::timestamp(identity.certificate.expires_at),
            revocation_number: self.node.revocations().number(),
            root_expire_time: time::timestamp(identity.root_expires_at()),
            trust: Some(identity.trust.clone()),
            disk_full: !self.node.store().has_room(),
            ..Default::default()
        };
        (self.details)(&mut status)?;
        if let Some(scope) = server::caller(&request)?.scope {
            (status.partial, status.sessions, status.stranded) = (true, 0, Vec::new());
            if identity.role() == Role::Aggregator {
                status.outboxes.retain(|outbox| outbox.upstream == scope);
            }
        }
        Ok(Response::new(status))
    }

    type CreateBackupStream = ResponseStream<CreateBackupResponse>;

    async fn create_backup(
        &self,
        request: Request<CreateBackupRequest>,
    ) -> Reply<Self::CreateBackupStream> {
        let in_database = "this service keeps its state in PostgreSQL; back that up with pg_dump";
        if let Some(reason) =
            self.backup_refusal
                .or(self.node.store().is_shared().then_some(in_database))
        {
            return Err(Error::NotReady(reason.into()).into());
        }
        let (store, caller) = (self.node.store().clone(), server::caller(&request)?);
        audit::record_export(&store, caller.to_string(), "backup.create").await?;
        tracing::info!(by = %caller, "making a backup");
        Ok(Response::new(self.node.stream(|outlet| async move {
            let copy = tokio::task::spawn_blocking(move || local_copy(&store))
                .await
                .map_err(Error::internal)??;
            let mut copy = tokio::fs::File::from_std(copy);
            loop {
                let mut data = Vec::with_capacity(CHUNK_BYTES);
                if copy.read_buf(&mut data).await.map_err(Error::internal)? == 0 {
                    return Ok(());
                }
                outlet.send(CreateBackupResponse { data }).await?;
            }
        })))
    }
}

/// Writers wait while a backup is made, so it goes to a local file first and not to a slow caller.
fn local_copy(store: &Store) -> Result<File> {
    let mut copy = tempfile::tempfile_in(store.dir()).map_err(Error::internal)?;
    backup::write(store, &mut copy)?;
    copy.rewind().map_err(Error::internal)?;
    Ok(copy)
}
