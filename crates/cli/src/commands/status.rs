use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{GetCaStatusRequest, GetStatusRequest, GetStatusResponse, Member, Role};
use gridseal_runtime::process::describe;
use serde_json::{Value, json};

use crate::Connection;
use crate::output::{self, Output};

const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
const PROBES_AT_ONCE: usize = 64;

/// A service, and what it said of itself.
pub(crate) struct Health {
    pub(crate) service: Member,
    pub(crate) status: Result<GetStatusResponse>,
}

impl Health {
    fn station(&self) -> Option<&GetStatusResponse> {
        self.status
            .as_ref()
            .ok()
            .filter(|_| self.service.role().is_station())
    }

    pub(crate) fn sessions(&self) -> Option<u64> {
        self.station().map(|status| status.sessions)
    }

    pub(crate) fn backlog_bytes(&self) -> Option<u64> {
        Some(
            self.station()?
                .outboxes
                .iter()
                .map(|outbox| outbox.waiting_bytes + outbox.refused_bytes)
                .sum(),
        )
    }

    pub(crate) fn problem(&self) -> Option<String> {
        let outboxes = match &self.status {
            Ok(status) => &status.outboxes,
            Err(error) => return Some(describe(error)),
        };
        let unlinked: Vec<_> = outboxes
            .iter()
            .filter(|outbox| !outbox.linked)
            .map(|outbox| outbox.upstream.as_str())
            .collect();
        if !unlinked.is_empty() {
            return Some(format!("no link to {}", unlinked.join(", ")));
        }
        outboxes
            .iter()
            .find(|outbox| outbox.refused_bytes > 0)
            .map(|outbox| format!("{} has refused some data", outbox.upstream))
    }
}

pub(crate) async fn run(connection: &Connection, output: Output) -> Result<()> {
    output.table("services", survey(connection).await?.iter().map(row))
}

pub(crate) async fn survey(connection: &Connection) -> Result<Vec<Health>> {
    let ask = |service| async move {
        Health {
            status: probe(connection, &service).await,
            service,
        }
    };
    Ok(stream::iter(connection.services().await?)
        .map(ask)
        .buffered(PROBES_AT_ONCE)
        .collect()
        .await)
}

async fn probe(connection: &Connection, service: &Member) -> Result<GetStatusResponse> {
    if service.role() == Role::Ca
        && let Ok(Some(status)) = tokio::time::timeout(PROBE_TIMEOUT, ca_status(connection)).await
    {
        return Ok(status);
    }
    let call = async {
        Ok(
            OperationsServiceClient::new(connection.channel(service).await?)
                .get_status(GetStatusRequest {})
                .await?
                .into_inner(),
        )
    };
    tokio::time::timeout(PROBE_TIMEOUT, call)
        .await
        .ok()
        .context("it does not answer")?
}

/// A network may let only the registry reach the CA.
async fn ca_status(connection: &Connection) -> Option<GetStatusResponse> {
    let mut registry = connection.registry().await.ok()?;
    let answer = registry.get_ca_status(GetCaStatusRequest {}).await.ok()?;
    answer.into_inner().status
}

fn row(health: &Health) -> Value {
    json!({
        "name": health.service.name,
        "role": health.service.role().to_string(),
        "address": health.service.address,
        "healthy": health.status.is_ok(),
        "sessions": health.sessions(),
        "backlog_bytes": health.backlog_bytes(),
        "expires": output::time(health.status.as_ref().ok().and_then(|status| status.expire_time)),
        "problem": health.problem(),
    })
}
