//! The page that lists alarms.

use std::collections::BTreeMap;

use anyhow::Result;
use axum::extract::{Query, State};
use axum::response::Response;
use gridseal_api::v1::{Alarm, AlarmKind};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section, badge, link, table};
use super::{Console, text};
use crate::commands::alarms;

const PAGE_SIZE: usize = 50;
/// Providers do not select by kind, so this many are fetched and sorted out here.
const LATEST: usize = 10_000;

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Search {
    meter: String,
    kind: String,
    skip: usize,
}

pub(super) async fn page(State(console): State<Console>, Query(search): Query<Search>) -> Response {
    layout::page("Alarms", Section::Alarms, async move {
        let results = results(&console, &search).await;
        Ok(html! {
            form.search role="search" action="alarms" {
                input type="search" name="meter" value=(search.meter) placeholder="A meter’s full name" aria-label="A meter’s full name";
                button { "Search" }
            }
            (layout::or_problem(results))
        })
    })
}

async fn results(console: &Console, search: &Search) -> Result<Markup> {
    let (connection, meter) = (console.connect().await?, search.meter.trim());
    let latest = alarms::newest(&connection, None, meter.to_owned(), LATEST).await?;
    if latest.is_empty() && !meter.is_empty() {
        alarms::ensure_meter_exists(&connection, meter.to_owned()).await?;
    }
    let (mut kinds, mut chosen) = (BTreeMap::<_, u64>::new(), Vec::new());
    for (_, alarm) in &latest {
        let kind = alarms::kind(alarm);
        chosen.extend((search.kind.is_empty() || kind == search.kind).then_some(alarm));
        *kinds.entry(kind).or_default() += 1;
    }
    let at = |kind: &str, skip: usize| {
        let skip = if skip > 0 {
            skip.to_string()
        } else {
            String::new()
        };
        link(
            "alarms",
            &[("meter", meter), ("kind", kind), ("skip", &skip)],
        )
    };
    let choice = |kind: &str, label: &str, count: u64| {
        html! { a href=(at(kind, 0)) aria-current=[(kind == search.kind).then_some("true")] { (label) " " small { (text::count(count)) } } }
    };
    let shown = chosen.iter().skip(search.skip).take(PAGE_SIZE);
    let rows = shown.map(|alarm| {
        html! { (cells(console, alarm)) td { (place(alarm)) } td.muted { (meaning(alarm.kind())) } }
    });
    let next = search.skip.saturating_add(PAGE_SIZE);
    let empty = match latest.is_empty() {
        true => "No alarm has been raised.",
        false => "No alarm matches.",
    };
    Ok(html! {
        @if !latest.is_empty() {
            nav.switch.kinds aria-label="Kinds" {
                (choice("", "All", latest.len() as u64))
                @for (kind, count) in &kinds { (choice(kind, &name(kind), *count)) }
            }
        }
        section.card.alarms {
            (table(&["Time", "Alarm", "Where", "What it means"], rows.collect(), empty))
            @if latest.len() == LATEST {
                p.note { "Only the latest " (text::count(LATEST as u64)) " are shown and counted; " code { "gridseal alarms list --limit" } " goes further back." }
            }
            nav.pager aria-label="Pages" {
                @if search.skip > 0 { a.button rel="prev" href=(at(&search.kind, search.skip.saturating_sub(PAGE_SIZE))) { "Newer" } }
                @if next < chosen.len() { a.button rel="next" href=(at(&search.kind, next)) { "Older" } }
            }
        }
    })
}

/// The time and the kind of an alarm, as two cells.
pub(super) fn cells(console: &Console, alarm: &Alarm) -> Markup {
    let tone = match alarm.kind() {
        AlarmKind::PowerRestored | AlarmKind::ClockSet => "plain",
        AlarmKind::Tamper
        | AlarmKind::FailedAuthentication
        | AlarmKind::ItemsLost
        | AlarmKind::ItemsDoNotOpen
        | AlarmKind::UnsealedData => "bad",
        _ => "warn",
    };
    html! {
        td { (text::moment(alarm.time, &console.zone)) }
        td { (badge(tone, &name(&alarms::kind(alarm)))) }
    }
}

pub(super) fn place(alarm: &Alarm) -> Markup {
    html! {
        @if !alarm.meter.is_empty() { (layout::meter_link(&alarm.meter)) }
        @if !alarm.meter.is_empty() && !alarm.station.is_empty() { " at " }
        (alarm.station)
    }
}

fn name(kind: &str) -> String {
    text::sentence(&kind.replace('-', " "))
}

fn meaning(kind: AlarmKind) -> &'static str {
    match kind {
        AlarmKind::Unspecified => "This release does not know the alarm.",
        AlarmKind::Tamper => "The meter was tampered with.",
        AlarmKind::PowerLost => "The meter lost power.",
        AlarmKind::PowerRestored => "The meter has power again.",
        AlarmKind::ClockSet => "Its clock was wrong, and has been set.",
        AlarmKind::RegisterReset => "A register fell, or the equipment was swapped.",
        AlarmKind::MeterSilent => "Its provider had nothing from it for too long.",
        AlarmKind::FailedAuthentication => "Handshakes keep failing at the station.",
        AlarmKind::MisdatedReading => "A reading is dated in the future, or before 2001.",
        AlarmKind::ImpossibleJump => "A reading shows more use than is possible.",
        AlarmKind::UnreadablePayload => "Its provider cannot read something that it sent.",
        AlarmKind::ReceiptsOverdue => "No receipt has confirmed what it sent.",
        AlarmKind::MeterRolledBack => "Its store went back in time.",
        AlarmKind::ItemsLost => "Some of what it sealed will never arrive.",
        AlarmKind::ItemsDoNotOpen => "Much of what it sealed does not open.",
        AlarmKind::UnsealedData => "Unsealed data in its name was dropped.",
        AlarmKind::ItemsMissing => "Something that it sealed is hours late.",
    }
}
