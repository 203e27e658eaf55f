//! `gridseal status`: how each service is doing, and what holds data up.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::{StreamExt, stream};
use gridseal_api::time;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::{
    GetCaStatusRequest, GetStatusRequest, GetStatusResponse, Member, Obstacle, OutboxStatus, Role,
};
use gridseal_process::describe;
use serde_json::{Value, json};

use crate::Connection;
use crate::output::{self, Output};

pub(super) const PROBE_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const PROBES_AT_ONCE: usize = 64;
const ROOT_WARNING_DAYS: u64 = 90;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Fail unless every service is healthy and every queue moves
    #[arg(long)]
    check: bool,
}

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

    fn root_expire_time(&self) -> Option<prost_types::Timestamp> {
        let status = self.status.as_ref().ok()?;
        status
            .root_expire_time
            .filter(|_| self.service.role() == Role::Ca)
    }

    fn root_problem(&self) -> Option<String> {
        let left = time::seconds(&self.root_expire_time()?).saturating_sub(time::now());
        let state = match left {
            0 => "has expired".to_owned(),
            _ if left < ROOT_WARNING_DAYS * 86_400 => {
                format!("expires within {ROOT_WARNING_DAYS} days")
            }
            _ => return None,
        };
        Some(format!(
            "its root {state}; replace it with `gridseal ca rotate`"
        ))
    }

    pub(crate) fn sessions(&self) -> Option<u64> {
        let whole = self.station().filter(|status| !status.partial);
        whole.map(|status| status.sessions)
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
        let status = match &self.status {
            Ok(status) => status,
            Err(error) => return Some(describe(error)),
        };
        let mut problems: Vec<_> = status.outboxes.iter().filter_map(outbox_problem).collect();
        let standbys = status.outboxes.iter().filter(|it| it.standby_in_use);
        problems.extend(standbys.map(|it| format!("its standby {} is in use", it.upstream)));
        problems.extend(self.root_problem());
        if status.disk_full {
            problems.push("its disk is full, so it refuses new data".into());
        }
        if status.directory_stale_seconds > 0 {
            let age =
                humantime::format_duration(Duration::from_secs(status.directory_stale_seconds));
            problems.push(format!("it has not heard from the registry for {age}"));
        }
        (!problems.is_empty()).then(|| problems.join("; "))
    }
}

fn outbox_problem(outbox: &OutboxStatus) -> Option<String> {
    let OutboxStatus {
        upstream, cause, ..
    } = outbox;
    let stalled = Duration::from_secs(outbox.stalled_seconds);
    match outbox.obstacle() {
        _ if !stalled.is_zero() => Some(format!(
            "the queue for {upstream} has not moved for {}: {cause}",
            humantime::format_duration(stalled)
        )),
        Obstacle::NoLink | Obstacle::Revoked => Some(format!("no link to {upstream}: {cause}")),
        _ if !outbox.linked => Some(format!("no link to {upstream}")),
        _ if outbox.refused_bytes > 0 => Some(format!("{upstream} has refused some data")),
        _ => None,
    }
}

pub(crate) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    let services = survey(connection).await?;
    output.table("services", services.iter().map(row))?;
    let troubled = services.iter().filter(|health| health.problem().is_some());
    let names: Vec<_> = troubled
        .map(|health| health.service.name.as_str())
        .collect();
    ensure!(
        !options.check || names.is_empty(),
        "there is a problem at {}; the status above says what it is",
        names.join(", ")
    );
    Ok(())
}

/// Every service that is not revoked, and then those that are and still have meters or data.
pub(crate) async fn survey(connection: &Connection) -> Result<Vec<Health>> {
    let mut services = ask_each(connection, connection.services().await?).await;
    let registry = services
        .iter()
        .find(|health| health.service.role() == Role::Registry);
    let Some(Ok(registry)) = registry.map(|health| &health.status) else {
        return Ok(services);
    };
    let stranded = registry.stranded.clone();
    for health in ask_each(connection, connection.revoked_services().await?).await {
        let stranded = stranded.iter().find(|it| it.service == health.service.name);
        let meters = stranded.map_or(0, |stranded| stranded.meters);
        let problem = match (health.backlog_bytes().unwrap_or(0), meters) {
            (0, 0) => continue,
            (0, _) => anyhow!(
                "it is revoked and still has {meters} {}; replace the service, or move them and let them call in",
                if meters == 1 { "meter" } else { "meters" }
            ),
            (bytes, _) => anyhow!(
                "it is revoked and holds {bytes} bytes that it has acknowledged; replace the service to recover them"
            ),
        };
        services.push(Health {
            status: Err(problem),
            ..health
        });
    }
    Ok(services)
}

async fn ask_each(connection: &Connection, services: Vec<Member>) -> Vec<Health> {
    let ask = |service| async move {
        Health {
            status: probe(connection, &service).await,
            service,
        }
    };
    let answers = stream::iter(services).map(ask).buffered(PROBES_AT_ONCE);
    answers.collect().await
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
        "root_expires": output::time(health.root_expire_time()),
        "problem": health.problem(),
    })
}
