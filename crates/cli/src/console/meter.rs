//! The page of one meter.

use std::collections::VecDeque;

use anyhow::{Context, Result};
use axum::extract::{Query, State};
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::names;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{
    Command, CommandState, GetMeterRequest, GetSummaryRequest, ListAlarmsRequest,
    ListCommandsRequest,
};
use jiff::Timestamp;
use jiff::civil::Date;
use maud::{Markup, html};
use serde::Deserialize;
use tonic::transport::Channel;

use super::layout::{self, Section, badge, card, link, table};
use super::usage::{Bar, View, Window};
use super::{Console, chart, text};
use crate::customers::Customer;
use crate::{Connection, pages};

const ROWS: usize = 10;

#[derive(Deserialize)]
pub(super) struct Choice {
    pub(super) name: String,
    #[serde(default)]
    pub(super) view: View,
    date: Option<String>,
}

impl Choice {
    pub(super) fn date(&self) -> Result<Option<Date>> {
        let date = self.date.as_deref().filter(|date| !date.is_empty());
        date.map(|date| {
            date.parse()
                .ok()
                .with_context(|| format!("{} is not a date such as 2026-01-31", names::quote(date)))
        })
        .transpose()
    }
}

pub(super) async fn page(State(console): State<Console>, Query(choice): Query<Choice>) -> Response {
    layout::page(&choice.name.clone(), Section::Meters, async move {
        let connection = console.connect().await?;
        let facts = layout::or_problem(facts(&console, &connection, &choice.name).await);
        let provider = match connection.provider_of(&choice.name, None).await {
            Ok(provider) => provider,
            Err(error) => return Ok(html! { (facts) (card("Energy", Err(error))) }),
        };
        let (energy, commands, alarms) = tokio::join!(
            energy(&console, &provider, &choice),
            commands(&console, &provider, &choice.name),
            alarms(&console, &provider, &choice.name)
        );
        Ok(
            html! { (facts) (card("Energy", energy)) .columns { (card("Commands", commands)) (card("Alarms", alarms)) } },
        )
    })
}

async fn facts(console: &Console, connection: &Connection, name: &str) -> Result<Markup> {
    let found = connection
        .registry()
        .await?
        .get_meter(GetMeterRequest {
            name: name.to_owned(),
        })
        .await?;
    let meter = found.into_inner().meter.unwrap_or_default();
    let (standing, settings) = (meter.standing(), meter.settings.unwrap_or_default());
    Ok(html! {
        dl.facts {
            div { dt { "Standing" } dd { (layout::standing(standing)) } }
            div { dt { "Suite" } dd { (names::of_variant(settings.suite())) } }
            div { dt { "Sealed" } dd { @if meter.sealed { "yes" } @else { "no" } } }
            div { dt { "Station" } dd { (settings.station) @if meter.moving { " (moving)" } } }
            @if !settings.standby.is_empty() { div { dt { "Standby" } dd { (settings.standby) } } }
            div { dt { "Provider" } dd { (settings.provider) } }
            @if !settings.groups.is_empty() { div { dt { "Groups" } dd { (settings.groups.join(", ")) } } }
            div { dt { "Certificate expires" } dd { (text::moment(meter.expire_time, &console.zone)) } }
        }
    })
}

async fn energy(console: &Console, provider: &Channel, choice: &Choice) -> Result<Markup> {
    let date = match choice.date()? {
        Some(date) => date,
        None => {
            let everything = GetSummaryRequest {
                meter: choice.name.clone(),
                range: None,
            };
            let Some(end) = ReadingServiceClient::new(provider.clone())
                .get_summary(everything)
                .await?
                .into_inner()
                .last_end
            else {
                return Ok(html! { p.empty { "This meter has sent no readings yet." } });
            };
            console
                .zone
                .to_datetime(Timestamp::from_second(end.seconds - 1)?)
                .date()
        }
    };
    let window = Window::around(date, choice.view, &console.zone)?;
    let bars = window
        .bars(&Customer::named(choice.name.clone(), provider.clone()))
        .await?;
    let total = |value: fn(&Bar) -> Option<u64>| {
        text::energy(bars.iter().filter_map(value).reduce(u64::saturating_add))
    };
    let at = |page, view: View, date: Date| {
        link(
            page,
            &[
                ("name", &choice.name),
                ("view", &names::of_variant(view)),
                ("date", &date.to_string()),
            ],
        )
    };
    Ok(html! {
        .toolbar {
            nav.switch aria-label="Period" {
                @for view in [View::Day, View::Week, View::Month] {
                    a href=(at("meter", view, date)) aria-current=[(view == choice.view).then_some("true")] { (text::words(view)) }
                }
            }
            nav.stepper aria-label="Dates" {
                a.button rel="prev" aria-label="Earlier" href=(at("meter", choice.view, window.start.date().yesterday()?)) { "‹" }
                strong { (window.title()) }
                a.button rel="next" aria-label="Later" href=(at("meter", choice.view, window.end.date())) { "›" }
            }
            form action="meter" {
                input type="hidden" name="name" value=(choice.name);
                input type="hidden" name="view" value=(names::of_variant(choice.view));
                input type="date" name="date" value=(date) aria-label="Date";
                button { "Go" }
            }
        }
        @if bars.iter().all(|bar| bar.covered_seconds == 0) {
            p.empty { "There are no readings of energy in this " (names::of_variant(choice.view)) "." }
        } @else {
            dl.totals {
                div { dt { "Import" } dd #import { (total(|bar| bar.import)) } }
                div { dt { "Export" } dd #export { (total(|bar| bar.export)) } }
            }
            (chart::draw(&window, &bars))
        }
        p.note {
            "Times are in " (console.zone.iana_name().unwrap_or("local time")) ". Download as CSV: "
            a download href=(at("readings.csv", choice.view, date)) { "this " (names::of_variant(choice.view)) }
            " or " a download href=(link("readings.csv", &[("name", &choice.name)])) { "all readings" } "."
        }
    })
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
    let rows = newest
        .map_ok(|alarm| layout::alarm_cells(console, &alarm))
        .try_collect()
        .await?;
    Ok(table(&["Time", "Alarm"], rows, "No alarm has been raised."))
}
