//! Adds, changes and shows meters.

use anyhow::{Result, ensure};
use gridseal_api::v1::*;
use serde_json::json;

use super::meter_list::{self, Providers};
use super::{import, meter_revoke};
use crate::Connection;
use crate::arguments::{self, TokenLifetime};
use crate::output::Output;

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
    /// List meters by name, with when each was last seen
    #[command(
        after_help = "Example:\n  gridseal meter list --search flat --standing enrolled\n  gridseal meter list --silent --limit 50"
    )]
    List(meter_list::Options),
    /// Show one meter
    #[command(after_help = "Example:\n  gridseal meter show flat-1")]
    Show { name: String },
    /// Move a meter to another station or provider, or change its standby
    #[command(
        after_help = "Example:\n  gridseal meter move flat-1 --station north --standby south"
    )]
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
        /// The station that it turns to while its own is silent or refuses
        #[arg(long, group = "destination", value_name = "NAME")]
        standby: Option<String>,
        /// Leave it with no standby
        #[arg(long, group = "destination", conflicts_with = "standby")]
        no_standby: bool,
    },
    /// Set the groups that a meter is in; none takes it out of all
    #[command(after_help = "Example:\n  gridseal meter set-groups flat-1 north heat-pumps")]
    SetGroups { name: String, groups: Vec<String> },
    /// Mark a meter, so that it gets neither a disconnect nor a load limit
    #[command(after_help = "Example:\n  gridseal meter never-disconnect flat-1")]
    NeverDisconnect { name: String },
    /// Lift that mark, as an admin
    #[command(after_help = "Example:\n  gridseal meter allow-disconnect flat-1")]
    AllowDisconnect { name: String },
    /// Set some of a meter's attributes; NAME= removes one, and those not named stay
    #[command(
        after_help = "Example:\n  gridseal meter set-attributes flat-1 address=\"1 Mill Lane\" phone="
    )]
    SetAttributes {
        name: String,
        #[arg(required = true, value_parser = arguments::attribute, value_name = "NAME=VALUE")]
        attributes: Vec<(String, String)>,
    },
    /// Delete a meter's attributes and tenants for good. Its readings stay
    #[command(
        after_help = "Example:\n  gridseal meter erase-details flat-1 --tenant \"A. Jones\" --yes"
    )]
    EraseDetails {
        name: String,
        /// Only this tenant's name; the dates stay, so that other tenants' bills do not change
        #[arg(long, value_name = "NAME")]
        tenant: Option<String>,
        /// Confirm that it cannot be undone
        #[arg(long)]
        yes: bool,
    },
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
    /// Shut a meter out, or many. Their readings stay
    #[command(
        after_help = "Example:\n  gridseal meter revoke flat-1\n  gridseal meter revoke --file stolen.csv --yes\n  gridseal meter revoke --group north --yes"
    )]
    Revoke(meter_revoke::Options),
    /// Forget a meter that has never enrolled, and free its name. Any other can only be revoked
    #[command(after_help = "Example:\n  gridseal meter remove falt-1")]
    Remove { name: String },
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
    /// A second station, which it turns to while the first is silent or refuses
    #[arg(long, value_name = "NAME")]
    standby: Option<String>,
    /// The provider that gets its data [default: the only one]
    #[arg(long, value_name = "NAME")]
    provider: Option<String>,
    /// A group to which commands can be sent; may be repeated
    #[arg(long = "group", value_name = "NAME")]
    groups: Vec<String>,
    /// Free text to keep with it, such as address="1 Mill Lane"; may be repeated
    #[arg(long = "attribute", value_parser = arguments::attribute, value_name = "NAME=VALUE")]
    attributes: Vec<(String, String)>,
    /// Mark it, so that it gets neither a disconnect nor a load limit
    #[arg(long)]
    never_disconnect: bool,
    #[command(flatten)]
    pub(super) token: TokenLifetime,
}

impl Choices {
    pub(super) fn settings(&self, name: String) -> MeterSettings {
        MeterSettings {
            name,
            suite: self.suite.unwrap_or_default().into(),
            station: self.station.clone().unwrap_or_default(),
            standby: self.standby.clone().unwrap_or_default(),
            provider: self.provider.clone().unwrap_or_default(),
            groups: self.groups.clone(),
            attributes: self.attributes.iter().cloned().collect(),
            tenant_changes: Vec::new(),
            never_disconnect: self.never_disconnect,
        }
    }
}

pub(crate) async fn run(command: Command, connection: &Connection, output: Output) -> Result<()> {
    let mut registry = connection.registry().await?;
    let show =
        |meter: Option<Meter>| output.record(&meter_list::row(meter.unwrap_or_default(), []));
    match command {
        Command::Add { name, choices } => {
            let request = AddMeterRequest {
                settings: Some(choices.settings(name)),
                token_lifetime: choices.token.token_lifetime,
            };
            output.token(&registry.add_meter(request).await?.into_inner().token)
        }
        Command::Import(options) => import::run(options, registry, output).await,
        Command::List(options) => meter_list::run(options, connection, output).await,
        Command::Show { name } => {
            let found = registry.get_meter(GetMeterRequest { name }).await?;
            let meters = Vec::from_iter(found.into_inner().meter);
            let rows = Providers::new(connection, false).rows(meters).await?;
            rows.iter().try_for_each(|row| output.record(row))
        }
        Command::Move {
            name,
            station,
            provider,
            standby,
            no_standby,
        } => {
            let request = MoveMeterRequest {
                name,
                station: station.unwrap_or_default(),
                provider: provider.unwrap_or_default(),
                standby: standby.or(no_standby.then(String::new)),
            };
            let (name, to) = (request.name.clone(), request.provider.clone());
            let before = GetMeterRequest { name: name.clone() };
            let before = registry.get_meter(before).await?.into_inner().meter;
            let from = before
                .and_then(|meter| meter.settings)
                .unwrap_or_default()
                .provider;
            let moved = registry.move_meter(request).await?.into_inner().meter;
            if !to.is_empty() && to != from {
                super::corrections::carry_limit(connection, &name, &from, &to).await;
            }
            show(moved)
        }
        Command::SetGroups { name, groups } => show(
            registry
                .set_meter_groups(SetMeterGroupsRequest { name, groups })
                .await?
                .into_inner()
                .meter,
        ),
        Command::NeverDisconnect { name } => {
            let marked = registry.forbid_disconnection(ForbidDisconnectionRequest { name });
            show(marked.await?.into_inner().meter)
        }
        Command::AllowDisconnect { name } => {
            let lifted = registry.allow_disconnection(AllowDisconnectionRequest { name });
            show(lifted.await?.into_inner().meter)
        }
        Command::SetAttributes { name, attributes } => {
            let attributes = attributes.into_iter().collect();
            let request = SetMeterAttributesRequest { name, attributes };
            show(
                registry
                    .set_meter_attributes(request)
                    .await?
                    .into_inner()
                    .meter,
            )
        }
        Command::EraseDetails { name, tenant, yes } => {
            ensure!(yes, "erasing cannot be undone; add --yes to go ahead");
            let request = EraseMeterDetailsRequest { name, tenant };
            show(
                registry
                    .erase_meter_details(request)
                    .await?
                    .into_inner()
                    .meter,
            )
        }
        Command::Replace { name, suite, token } => {
            let request = ReplaceMeterRequest {
                name,
                suite: suite.unwrap_or_default().into(),
                token_lifetime: token.token_lifetime,
            };
            output.token(&registry.replace_meter(request).await?.into_inner().token)
        }
        Command::Revoke(options) => meter_revoke::run(options, connection, output).await,
        Command::Remove { name } => {
            let request = RemoveMeterRequest { name: name.clone() };
            registry.remove_meter(request).await?;
            output.either(&json!({ "removed": name }), &format!("removed {name}"))
        }
    }
}
