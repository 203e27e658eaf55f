//! `gridseal alarms`: listing and following what providers have raised.

use anyhow::Result;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::alarm_service_client::AlarmServiceClient;
use gridseal_api::v1::{
    Alarm, AlarmKind, GetMeterRequest, ListAlarmsRequest, Member, WatchAlarmsRequest,
};
use serde_json::{Value, json};

use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// List alarms, newest first
    #[command(after_help = "Example:\n  gridseal alarms list flat-1")]
    List {
        /// Only this meter's
        meter: Option<String>,
        /// Stop after this many
        #[arg(long, default_value_t = 100, value_name = "N")]
        limit: usize,
        /// Only this provider's
        #[arg(long, value_name = "NAME")]
        provider: Option<String>,
    },
    /// Print alarms as they come, one to a line, until interrupted
    #[command(after_help = "Example:\n  gridseal alarms watch --json")]
    Watch {
        /// Resume after this sequence number [default: only new alarms]
        #[arg(long, value_name = "SEQUENCE")]
        after: Option<u64>,
        /// Only this provider's
        #[arg(long, value_name = "NAME")]
        provider: Option<String>,
    },
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    match command {
        Command::List {
            meter,
            limit,
            provider,
        } => {
            let (meter, one_more) = (meter.unwrap_or_default(), limit.saturating_add(1));
            let alarms = newest(connection, provider.as_deref(), meter.clone(), one_more).await?;
            if alarms.is_empty() && !meter.is_empty() {
                ensure_meter_exists(connection, meter).await?;
            }
            let shown = alarms.iter().take(limit);
            output.table(
                "alarms",
                shown.map(|(provider, alarm)| row(provider, alarm)),
            )?;
            if alarms.len() > limit {
                eprintln!("there are older ones; raise --limit to see them");
            }
            Ok(())
        }
        Command::Watch { after, provider } => {
            let providers = connection.providers(provider.as_deref()).await?;
            if providers.len() > 1 && after.is_some_and(|after| after > 0) {
                eprintln!(
                    "each provider numbers its own alarms, so this may skip or repeat some; choose one with --provider"
                );
            }
            try_join_all(
                providers
                    .iter()
                    .map(|provider| watch(connection, provider, after, output)),
            )
            .await
            .map(drop)
        }
    }
}

/// A mistyped name must not pass for a meter without alarms. A scoped login cannot tell one from a
/// former customer.
pub(crate) async fn ensure_meter_exists(connection: &Connection, name: String) -> Result<()> {
    if let (None, Ok(mut registry)) = (connection.scope(), connection.registry().await) {
        registry.get_meter(GetMeterRequest { name }).await?;
    }
    Ok(())
}

/// The latest alarms of one provider or of all, each with its provider's name. `meter` may be empty.
pub(crate) async fn newest(
    connection: &Connection,
    provider: Option<&str>,
    meter: String,
    limit: usize,
) -> Result<Vec<(String, Alarm)>> {
    let (request, mut alarms) = (
        ListAlarmsRequest {
            meter,
            ..Default::default()
        },
        Vec::new(),
    );
    for provider in connection.providers(provider).await? {
        let own: Vec<_> = pages::alarms(connection.channel(&provider).await?, request.clone())
            .take(limit)
            .try_collect()
            .await?;
        alarms.extend(own.into_iter().map(|alarm| (provider.name.clone(), alarm)));
    }
    alarms.sort_by_key(|(_, alarm)| {
        std::cmp::Reverse((alarm.time.map(|time| time.seconds), alarm.sequence))
    });
    alarms.truncate(limit);
    Ok(alarms)
}

async fn watch(
    connection: &Connection,
    provider: &Member,
    after: Option<u64>,
    output: Output,
) -> Result<()> {
    let newest = pages::alarms(
        connection.channel(provider).await?,
        ListAlarmsRequest::default(),
    )
    .try_next()
    .await?;
    let mut after = after.or(newest.map(|alarm| alarm.sequence)).unwrap_or(0);
    let follow = async |channel| {
        let mut alarms = AlarmServiceClient::new(channel)
            .watch_alarms(WatchAlarmsRequest { after: Some(after) })
            .await?
            .into_inner();
        while let Some(alarm) = alarms.message().await?.and_then(|message| message.alarm) {
            output.event(&row(&provider.name, &alarm))?;
            after = alarm.sequence;
        }
        Ok(())
    };
    super::watch::keep_following(connection, provider, follow).await
}

pub(crate) fn kind(alarm: &Alarm) -> String {
    match alarm.kind() {
        AlarmKind::Unspecified => format!("code-{}", alarm.code),
        kind => names::of_variant(kind),
    }
}

pub(crate) fn row(provider: &str, alarm: &Alarm) -> Value {
    json!({
        "time": output::time(alarm.time),
        "kind": kind(alarm),
        "meter": alarm.meter,
        "station": alarm.station,
        "provider": provider,
        "sequence": alarm.sequence,
    })
}
