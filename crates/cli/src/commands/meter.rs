use anyhow::Result;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::*;
use serde_json::{Value, json};

use super::import;
use crate::arguments::{self, TokenLifetime};
use crate::output::{self, Output};
use crate::{Connection, pages};

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Add a meter, and print its join token
    #[command(after_help = "Example:\n  gridseal meter add flat-1 --suite laka --group north")]
    Add {
        name: String,
        #[command(flatten)]
        choices: Choices,
    },
    /// Add the meters in a CSV file, and write their join tokens to another
    #[command(after_help = "Example:\n  gridseal meter import meters.csv --output tokens.csv")]
    Import(import::Options),
    /// List meters by name
    #[command(after_help = "Example:\n  gridseal meter list --search flat --standing enrolled")]
    List(Filter),
    /// Show one meter
    #[command(after_help = "Example:\n  gridseal meter show flat-1")]
    Show { name: String },
    /// Move a meter to another station or provider
    #[command(after_help = "Example:\n  gridseal meter move flat-1 --station aggregator")]
    #[command(group = clap::ArgGroup::new("destination").required(true).multiple(true))]
    Move {
        name: String,
        /// Its new gateway or aggregator
        #[arg(
            long,
            visible_alias = "gateway",
            group = "destination",
            value_name = "NAME"
        )]
        station: Option<String>,
        /// Its new provider
        #[arg(long, group = "destination", value_name = "NAME")]
        provider: Option<String>,
    },
    /// Set the groups that a meter is in; none takes it out of all
    #[command(after_help = "Example:\n  gridseal meter set-groups flat-1 north heat-pumps")]
    SetGroups { name: String, groups: Vec<String> },
    /// Revoke a meter's device, and print a join token for the one that takes over its name
    #[command(after_help = "Example:\n  gridseal meter replace flat-1")]
    Replace {
        name: String,
        /// The new device's suite [default: the same]
        #[arg(long, value_parser = arguments::suite)]
        suite: Option<Suite>,
        #[command(flatten)]
        token: TokenLifetime,
    },
    /// Shut a meter out. Its readings stay
    #[command(after_help = "Example:\n  gridseal meter revoke flat-1")]
    Revoke { name: String },
}

/// What can be chosen for a new meter.
#[derive(clap::Args)]
pub(crate) struct Choices {
    /// The authentication scheme: peas, laka, salem or ban [default: peas]
    #[arg(long, value_parser = arguments::suite)]
    suite: Option<Suite>,
    /// The gateway or aggregator that it talks to [default: the only NAN gateway]
    #[arg(long, visible_alias = "gateway", value_name = "NAME")]
    station: Option<String>,
    /// The provider that gets its data [default: the only one]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// A group to which commands can be sent; may be repeated
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
    #[command(flatten)]
    pub(super) token: TokenLifetime,
}

impl Choices {
    pub(super) fn settings(&self, name: String) -> MeterSettings {
        MeterSettings {
            name,
            suite: self.suite.unwrap_or_default().into(),
            station: self.station.clone().unwrap_or_default(),
            provider: self.provider.clone().unwrap_or_default(),
            groups: self.groups.clone(),
        }
    }
}

#[derive(clap::Args)]
pub(crate) struct Filter {
    /// Only names that contain this text, in any case
    #[arg(long, value_name = "TEXT")]
    search: Option<String>,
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
    /// Start after this name, to get the next page
    #[arg(long, value_name = "NAME")]
    after: Option<String>,
    /// Stop after this many [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let mut registry = connection.registry().await?;
    let show = |meter: Option<Meter>| output.record(&row(meter.unwrap_or_default()));
    match command {
        Command::Add { name, choices } => {
            let request = AddMeterRequest {
                settings: Some(choices.settings(name)),
                token_lifetime: choices.token.token_lifetime,
            };
            output.token(&registry.add_meter(request).await?.into_inner().token)
        }
        Command::Import(options) => import::run(options, registry, output).await,
        Command::List(filter) => list(filter, connection, output).await,
        Command::Show { name } => show(
            registry
                .get_meter(GetMeterRequest { name })
                .await?
                .into_inner()
                .meter,
        ),
        Command::Move {
            name,
            station,
            provider,
        } => {
            let request = MoveMeterRequest {
                name,
                station: station.unwrap_or_default(),
                provider: provider.unwrap_or_default(),
            };
            show(registry.move_meter(request).await?.into_inner().meter)
        }
        Command::SetGroups { name, groups } => show(
            registry
                .set_meter_groups(SetMeterGroupsRequest { name, groups })
                .await?
                .into_inner()
                .meter,
        ),
        Command::Replace { name, suite, token } => {
            let request = ReplaceMeterRequest {
                name,
                suite: suite.unwrap_or_default().into(),
                token_lifetime: token.token_lifetime,
            };
            output.token(&registry.replace_meter(request).await?.into_inner().token)
        }
        Command::Revoke { name } => {
            registry
                .revoke_meter(RevokeMeterRequest { name: name.clone() })
                .await?;
            output.either(&json!({ "revoked": name }), &format!("revoked {name}"))
        }
    }
}

async fn list(filter: Filter, connection: &Connection, output: Output) -> Result<()> {
    let standing = filter
        .standing
        .and_then(|name| Standing::from_str_name(&format!("STANDING_{}", name.to_uppercase())));
    let request = ListMetersRequest {
        search: filter.search.unwrap_or_default(),
        station: filter.station.unwrap_or_default(),
        provider: filter.provider.unwrap_or_default(),
        group: filter.group.unwrap_or_default(),
        standing: standing.unwrap_or_default().into(),
        page_token: gridseal_api::paging::token(filter.after.unwrap_or_default().as_bytes()),
        ..Default::default()
    };
    let mut meters = pages::meters(connection.registry_channel().await?, request)
        .take(filter.limit.unwrap_or(usize::MAX));
    let mut list = output.list("meters");
    while let Some(meter) = meters.try_next().await? {
        list.push(&row(meter))?;
    }
    list.finish()
}

fn row(meter: Meter) -> Value {
    let (standing, settings) = (meter.standing(), meter.settings.unwrap_or_default());
    json!({
        "name": settings.name,
        "standing": names::of_variant(standing),
        "suite": names::of_variant(settings.suite()),
        "station": settings.station,
        "provider": settings.provider,
        "groups": settings.groups,
        "moving": meter.moving,
        "serial": meter.serial,
        "expires": output::time(meter.expire_time),
    })
}
