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

pub(crate) async fn run(connection: &Connection, output: Output) -> Result<()> {
    let services = connection.services().await?;
    let probes = stream::iter(&services)
        .map(|service| async move { row(service, probe(connection, service).await) });
    output.table(
        "services",
        probes.buffered(PROBES_AT_ONCE).collect::<Vec<_>>().await,
    )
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

fn row(service: &Member, probed: Result<GetStatusResponse>) -> Value {
    let station = probed.as_ref().ok().filter(|_| service.role().is_station());
    let outboxes = || station.iter().flat_map(|status| &status.outboxes);
    let unlinked: Vec<_> = outboxes()
        .filter(|outbox| !outbox.linked)
        .map(|outbox| outbox.upstream.as_str())
        .collect();
    let problem = match &probed {
        Err(error) => Some(describe(error)),
        Ok(_) if !unlinked.is_empty() => Some(format!("no link to {}", unlinked.join(", "))),
        Ok(_) => outboxes()
            .find(|outbox| outbox.refused_bytes > 0)
            .map(|outbox| format!("{} has refused some data", outbox.upstream)),
    };
    json!({
        "name": service.name,
        "role": service.role().to_string(),
        "address": service.address,
        "healthy": probed.is_ok(),
        "sessions": station.map(|status| status.sessions),
        "backlog_bytes": station.map(|_| outboxes().map(|outbox| outbox.waiting_bytes + outbox.refused_bytes).sum::<u64>()),
        "expires": output::time(probed.as_ref().ok().and_then(|status| status.expire_time)),
        "problem": problem,
    })
}
