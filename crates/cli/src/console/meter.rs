//! The page of one meter.

use std::collections::VecDeque;

use anyhow::Result;
use axum::extract::{Query, State};
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::activity_service_client::ActivityServiceClient;
use gridseal_api::v1::{
    Alarm, Command, CommandState, GetMeterRequest, ListAlarmsRequest, ListCommandsRequest,
    ListSeriesRequest, Meter, MeterSettings,
};
use maud::{Markup, html};
use serde::Deserialize;
use tonic::transport::Channel;

use super::layout::{self, Section, badge, card, link, table};
use super::window::When;
use super::{Console, status, text, usage};
use crate::commands::meter_list::Providers;
use crate::{Connection, pages};

const ROWS: usize = 10;

#[derive(Deserialize)]
pub(super) struct Choice {
    pub(super) name: String,
}

pub(super) async fn page(
    State(console): State<Console>,
    Query(Choice { name }): Query<Choice>,
    Query(when): Query<When>,
) -> Response {
    layout::page(&name.clone(), Section::Meters, async move {
        let connection = console.connect().await?;
        let (meter, provider) = tokio::join!(
            find(&connection, &name),
            connection.provider_of(&name, None)
        );
        let (meter, facts) = match meter {
            Ok(meter) => {
                let facts = facts(&console, &connection, &meter, provider.as_ref().ok()).await;
                (meter, layout::or_problem(facts))
            }
            Err(error) if provider.is_err() => return Err(error),
            // While the registry is away, the provider still has the readings.
            Err(error) => (Meter::default(), layout::or_problem(Err(error))),
        };
        let provider = match provider {
            Ok(provider) => provider,
            Err(error) => return Ok(html! { (facts) (card("Electricity", Err(error))) }),
        };
        let (usage, commands, alarms) = tokio::join!(
            usage::cards(&console, &provider, &name, &meter, &when),
            commands(&console, &provider, &name),
            alarms(&console, &provider, &name)
        );
        Ok(html! {
            (facts)
            (layout::or_problem(usage))
            .columns { (card("Commands", commands)) (card("Alarms", alarms)) }
        })
    })
}

async fn find(connection: &Connection, name: &str) -> Result<Meter> {
    let request = GetMeterRequest {
        name: name.to_owned(),
    };
    let found = connection.registry().await?.get_meter(request).await?;
    Ok(found.into_inner().meter.unwrap_or_default())
}

async fn facts(
    console: &Console,
    connection: &Connection,
    meter: &Meter,
    provider: Option<&Channel>,
) -> Result<Markup> {
    let settings = meter.settings.clone().unwrap_or_default();
    let mut providers = Providers::new(connection, false);
    let seen = providers.look_up(vec![meter.clone()]).await?;
    let shortfall = match provider.filter(|_| meter.sealed) {
        Some(provider) => shortfall(provider, &settings.name).await,
        None => Ok(html! {}),
    };
    let station = |name: &str| html! { a href=(link("meters", &[("station", name)])) { (name) } };
    Ok(html! {
        section.card aria-label="Details" {
            dl.facts {
                @for seen in &seen {
                    div { dt { "Status" } dd #status { (status::badges(seen)) } }
                    div { dt { "Last seen" } dd { (status::last_seen(console, seen)) } }
                }
                div { dt { "Station" } dd { (station(&settings.station)) @if meter.moving { " (moving)" } } }
                @if !settings.standby.is_empty() { div { dt { "Standby" } dd { (station(&settings.standby)) } } }
                div { dt { "Provider" } dd { (settings.provider) } }
                @if !settings.groups.is_empty() { div { dt { "Groups" } dd { (super::meters::group_links(&settings.groups)) } } }
                div {
                    dt { "Sealed" }
                    dd #sealed {
                        @if meter.sealed { "Yes" } @else { "No" }
                        (shortfall.unwrap_or_else(|_| html! { " " (badge("plain", "completeness unknown")) }))
                    }
                }
                div { dt { "Suite" } dd { (names::of_variant(settings.suite())) } }
                div { dt { "Certificate expires" } dd { (text::moment(meter.expire_time, &console.zone)) } }
                @if settings.never_disconnect { div { dt { "Disconnection" } dd { "Never" } } }
            }
            (home(&settings))
        }
    })
}

/// What the provider lacks of the meter's sealed items.
async fn shortfall(provider: &Channel, meter: &str) -> Result<Markup> {
    let request = ListSeriesRequest {
        meter: meter.to_owned(),
    };
    let mut client = ActivityServiceClient::new(provider.clone());
    let series = client.list_series(request).await?.into_inner().series;
    let missing: u64 = series.iter().map(|it| u64::from(it.missing)).sum();
    let lost: u64 = series.iter().map(|it| u64::from(it.lost)).sum();
    Ok(html! {
        @for (items, tone, word) in [(missing, "warn", "missing"), (lost, "bad", "lost")] {
            @if items > 0 { " " (badge(tone, &format!("{} {word}", text::counted(items, "item")))) }
        }
    })
}

/// The latest tenant, and the attributes.
fn home(settings: &MeterSettings) -> Markup {
    let tenant = settings.tenant_changes.last();
    let mut attributes = Vec::from_iter(&settings.attributes);
    attributes.sort();
    html! {
        @if tenant.is_some() || !attributes.is_empty() {
            dl.facts {
                @if let Some(change) = tenant {
                    div { dt { "Tenant" } dd { @if change.tenant.is_empty() { "Vacant" } @else { (change.tenant) } } }
                    div { dt { "From" } dd { (change.date) } }
                }
                @for (name, value) in attributes { div { dt { (text::sentence(&name.replace('_', " "))) } dd { (value) } } }
            }
        }
    }
}

async fn commands(console: &Console, provider: &Channel, meter: &str) -> Result<Markup> {
    let mut all = pages::commands(
        provider.clone(),
        ListCommandsRequest {
            meter: meter.to_owned(),
            ..Default::default()
        },
    );
    let mut newest = VecDeque::new();
    while let Some(command) = all.try_next().await? {
        newest.truncate(ROWS - 1);
        newest.push_front(command);
    }
    let row = |command: &Command| {
        let argument = command.argument();
        let tone = match command.state() {
            CommandState::Executed => "good",
            CommandState::Failed => "bad",
            CommandState::Expired | CommandState::Cancelling | CommandState::TooLate => "warn",
            _ => "plain",
        };
        html! {
            td { (text::moment(command.create_time, &console.zone)) }
            td { (text::words(command.action())) @if let Some(argument) = argument { " " (argument) } }
            td title={ (command.failure) (command.cancellation) } { (badge(tone, &names::of_variant(command.state()))) }
            td { (command.sender.rsplit('/').next().unwrap_or_default()) }
        }
    };
    Ok(table(
        &["Sent", "Command", "State", "By"],
        newest.iter().map(row).collect(),
        "No command has been sent.",
    ))
}

async fn alarms(console: &Console, provider: &Channel, meter: &str) -> Result<Markup> {
    let newest = pages::alarms(
        provider.clone(),
        ListAlarmsRequest {
            meter: meter.to_owned(),
            ..Default::default()
        },
    )
    .take(ROWS);
    let newest: Vec<Alarm> = newest.try_collect().await?;
    let rows = newest
        .iter()
        .map(|alarm| super::alarms::cells(console, alarm));
    Ok(html! {
        (table(&["Time", "Alarm"], rows.collect(), "No alarm has been raised."))
        @if newest.len() == ROWS { p.note { a href=(link("alarms", &[("meter", meter)])) { "All its alarms" } } }
    })
}
