//! Lists meters, with when their providers last heard from them.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::v1::activity_service_client::ActivityServiceClient;
use gridseal_api::v1::{GetLastSeenRequest, LastSeen, ListMetersRequest, Meter, Standing};
use gridseal_api::{names, paging};
use gridseal_process::describe;
use serde_json::{Value, json};
use tonic::transport::Channel;

use crate::output::{self, Output};
use crate::sheet::{Format, Sheet};
use crate::{Connection, arguments, pages};

/// How long a list that can do without a provider waits for it.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Only those with this text, in any case, in the name, an attribute or a tenant's name
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
    /// Only those with exactly this attribute, or with NAME= those without it; may be repeated
    #[arg(long = "attribute", value_parser = arguments::attribute, value_name = "NAME=VALUE")]
    attributes: Vec<(String, String)>,
    /// Only this station's
    #[arg(long, visible_alias = "gateway", value_name = "NAME")]
    station: Option<String>,
    /// Only this provider's
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// Only this group's
    #[arg(long, value_name = "NAME")]
    group: Option<String>,
    /// Only those that stand so
    #[arg(long, value_parser = ["invited", "enrolled", "expired", "revoked"])]
    standing: Option<String>,
    /// Only those that have sent nothing for longer than their provider's --silent-after
    #[arg(long)]
    silent: bool,
    /// Start after this name, to get the next page
    #[arg(long, value_name = "NAME")]
    after: Option<String>,
    /// Stop after this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// What to print [default: table, or json with --json]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
}

pub(super) async fn run(options: Options, connection: &Connection, output: Output) -> Result<()> {
    ensure_services_exist(connection, [&options.station, &options.provider]).await?;
    let standing = (options.standing)
        .and_then(|name| Standing::from_str_name(&format!("STANDING_{}", name.to_uppercase())));
    let request = ListMetersRequest {
        search: options.search.unwrap_or_default(),
        attributes: options.attributes.into_iter().collect(),
        station: options.station.unwrap_or_default(),
        provider: options.provider.unwrap_or_default(),
        group: options.group.unwrap_or_default(),
        standing: standing.unwrap_or_default().into(),
        page_token: paging::token(options.after.unwrap_or_default().as_bytes()),
        ..Default::default()
    };
    let registry = connection.registry_channel().await?;
    let listed = || pages::meters(registry.clone(), request.clone());
    let mut sheet = Sheet::open("meters", Format::chosen(options.format, output), listed()).await?;
    let mut providers = Providers::new(connection, options.silent);
    let (mut room, mut last) = (options.limit.unwrap_or(usize::MAX), None);
    let mut batches = listed().try_chunks(paging::MAX_SIZE as usize);
    while let Some(meters) = batches
        .next()
        .await
        .transpose()
        .map_err(|failed| failed.1)?
    {
        for row in providers.rows(meters).await? {
            if options.silent && row["silent"] != true {
                continue;
            }
            if room == 0 {
                sheet.finish()?;
                last.inspect(|name| eprintln!("there are more; the next page is --after {name}"));
                return Ok(());
            }
            (room, last) = (room - 1, Some(row["name"].clone()));
            sheet.push(row)?;
        }
    }
    sheet.finish()
}

/// A mistyped name must not pass for a service without meters. A scoped login does not see them all.
async fn ensure_services_exist(
    connection: &Connection,
    services: [&Option<String>; 2],
) -> Result<()> {
    for name in services.into_iter().flatten() {
        if connection.scope().is_none() && !name.is_empty() {
            let members = connection.members().await?;
            ensure!(
                members
                    .iter()
                    .any(|member| member.name.eq_ignore_ascii_case(name)),
                "there is no service {}; `gridseal service list` shows the names",
                names::quote(name)
            );
        }
    }
    Ok(())
}

/// A meter, and what its provider says of it, if that has answered.
pub(crate) struct Seen {
    pub(crate) meter: Meter,
    pub(crate) last: Option<LastSeen>,
}

impl Seen {
    pub(crate) fn time(&self) -> Option<prost_types::Timestamp> {
        self.last.as_ref()?.time
    }

    pub(crate) fn is_silent(&self) -> Option<bool> {
        // Nothing is expected of a meter that is revoked, or whose device is being replaced.
        let is_expected = matches!(
            self.meter.standing(),
            Standing::Enrolled | Standing::Expired
        );
        Some(self.last.as_ref()?.silent && is_expected)
    }
}

/// Asks each meter's provider when it last heard from the meter.
pub(crate) struct Providers<'a> {
    connection: &'a Connection,
    /// Otherwise one that does not answer gets a warning, and its meters no `last_seen`.
    must_answer: bool,
    /// `None` for one that has not answered.
    channels: HashMap<String, Option<Channel>>,
    /// Those that have not been shown yet.
    pub(crate) warnings: Vec<String>,
}

impl<'a> Providers<'a> {
    pub(crate) fn new(connection: &'a Connection, must_answer: bool) -> Self {
        Self {
            connection,
            must_answer,
            channels: HashMap::new(),
            warnings: Vec::new(),
        }
    }

    /// Each meter's [`row`], with `last_seen` and `silent`.
    pub(super) async fn rows(&mut self, meters: Vec<Meter>) -> Result<Vec<Value>> {
        let meters = self.look_up(meters).await?;
        for warning in self.warnings.drain(..) {
            eprintln!("warning: {warning}");
        }
        let with_last_seen = |seen: Seen| {
            let activity = [
                ("last_seen", output::time(seen.time())),
                ("silent", seen.is_silent().into()),
            ];
            row(seen.meter, activity)
        };
        Ok(meters.into_iter().map(with_last_seen).collect())
    }

    pub(crate) async fn look_up(&mut self, meters: Vec<Meter>) -> Result<Vec<Seen>> {
        let mut by_provider = HashMap::<_, Vec<_>>::new();
        for settings in meters.iter().flat_map(|meter| &meter.settings) {
            by_provider
                .entry(&settings.provider)
                .or_default()
                .push(settings.name.clone());
        }
        let mut seen = HashMap::new();
        for (provider, names) in by_provider {
            let answers = self.ask_or_warn(provider, names).await?;
            seen.extend(
                answers
                    .into_iter()
                    .map(|answer| (answer.meter.clone(), answer)),
            );
        }
        let join = |meter: Meter| Seen {
            last: (meter.settings.as_ref()).and_then(|settings| seen.remove(&settings.name)),
            meter,
        };
        Ok(meters.into_iter().map(join).collect())
    }

    async fn ask_or_warn(&mut self, provider: &str, meters: Vec<String>) -> Result<Vec<LastSeen>> {
        let about = || format!("cannot ask {provider} when its meters were last seen");
        if self.must_answer {
            return self.ask(provider, meters).await.with_context(about);
        }
        let answer = tokio::time::timeout(PATIENCE, self.ask(provider, meters)).await;
        Ok(answer
            .context("it does not answer")
            .flatten()
            .unwrap_or_else(|error| {
                self.warnings.push(describe(&error.context(about())));
                self.channels.insert(provider.to_owned(), None);
                Vec::new()
            }))
    }

    async fn ask(&mut self, provider: &str, meters: Vec<String>) -> Result<Vec<LastSeen>> {
        if !self.channels.contains_key(provider) {
            let member = self.connection.service(provider).await?;
            let channel = self.connection.channel(&member).await?;
            self.channels.insert(provider.to_owned(), Some(channel));
        }
        let Some(channel) = self.channels[provider].clone() else {
            return Ok(Vec::new());
        };
        let answer = ActivityServiceClient::new(channel)
            .get_last_seen(GetLastSeenRequest { meters })
            .await?;
        Ok(answer.into_inner().meters)
    }
}

/// A meter as it is printed. `activity` goes before its details, which are the widest.
pub(super) fn row(
    meter: Meter,
    activity: impl IntoIterator<Item = (&'static str, Value)>,
) -> Value {
    let (standing, settings) = (meter.standing(), meter.settings.unwrap_or_default());
    let mut row = json!({
        "name": settings.name,
        "standing": names::of_variant(standing),
        "suite": names::of_variant(settings.suite()),
        "station": settings.station,
        "standby": Some(&settings.standby).filter(|name| !name.is_empty()),
        "provider": settings.provider,
        "groups": settings.groups,
        "moving": meter.moving,
        "sealed": meter.sealed,
        "serial": meter.serial,
        "expires": output::time(meter.expire_time),
    });
    let latest = (settings.tenant_changes.last()).filter(|change| !change.tenant.is_empty());
    let details = [
        ("tenant", json!(latest.map(|change| &change.tenant))),
        ("moved_in", json!(latest.map(|change| &change.date))),
        ("never_disconnect", json!(settings.never_disconnect)),
        ("attributes", json!(settings.attributes)),
    ];
    activity
        .into_iter()
        .chain(details)
        .for_each(|(name, value)| row[name] = value);
    row
}
