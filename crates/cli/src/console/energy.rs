//! The page that adds up the fleet, a feeder or a group, as `readings totals` does.

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use axum::extract::{Query, State};
use axum::response::Response;
use futures_util::{FutureExt, TryStreamExt};
use gridseal_api::v1::{ListMetersRequest, StreamUsageRequest};
use gridseal_api::{names, time};
use gridseal_formats::series::Period;
use maud::{Markup, html};
use serde::Deserialize;

use super::chart::{self, Bar, Chart};
use super::layout::{self, Section, card};
use super::window::{View, When, Window};
use super::{Console, text};
use crate::commands::totals::{Balance, ENERGY, Totals};
use crate::usage::Row;
use crate::{Connection, customers, pages};

/// Providers read every meter for a sum, which in a large fleet takes far longer than other pages.
const PATIENCE: Duration = Duration::from_secs(600);
const NAMED_METERS: usize = 10;

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(super) struct Subject {
    station: String,
    group: String,
    /// The meter that measures the whole feeder.
    head: String,
}

impl Subject {
    fn title(&self) -> String {
        match (self.station.as_str(), self.group.as_str()) {
            ("", "") => "All meters".into(),
            ("", group) => format!("Group {group}"),
            (station, _) => format!("Meters at or below {station}"),
        }
    }
}

pub(super) async fn page(
    State(console): State<Console>,
    Query(mut subject): Query<Subject>,
    Query(when): Query<When>,
) -> Response {
    (subject.group, subject.head) = (subject.group.trim().into(), subject.head.trim().into());
    let window = match when.window(View::Day, time::now(), &console.zone) {
        Ok(window) => window,
        Err(error) => return layout::page("Energy", Section::Energy, async { Err(error) }),
    };
    let controls = layout::quick_part(controls(console.clone(), subject.clone(), window.clone()));
    let sum = async move {
        let sum = tokio::time::timeout(PATIENCE, sum(&console, &subject, &window)).await;
        let late = |_| {
            Err(anyhow!(
                "the sum takes too long; choose fewer meters or a day"
            ))
        };
        Ok(card(&subject.title(), sum.unwrap_or_else(late)))
    };
    let parts = vec![controls, ("Adding up the meters…", sum.boxed())];
    layout::page_in_parts("Energy", Section::Energy, parts)
}

async fn controls(console: Console, subject: Subject, window: Window) -> Result<Markup> {
    let connection = console.connect().await?;
    let stations = layout::station_choice(&connection, &subject.station).await?;
    let query = [
        ("station", subject.station.as_str()),
        ("group", subject.group.as_str()),
        ("head", subject.head.as_str()),
    ];
    Ok(html! {
        form.search action="energy" {
            (stations)
            input type="text" name="group" value=(subject.group) placeholder="Or a group" aria-label="Group";
            input type="search" name="head" value=(subject.head) placeholder="Head meter, to see the loss" aria-label="Head meter";
            (window.hidden_fields())
            button { "Show" }
        }
        (window.toolbar("energy", &query)?)
    })
}

async fn sum(console: &Console, subject: &Subject, window: &Window) -> Result<Markup> {
    ensure!(
        subject.station.is_empty() || subject.group.is_empty(),
        "choose a station or a group, not both"
    );
    let connection = console.connect().await?;
    let moved = moved_members(&connection, &subject.group, window).await?;
    let calendar = window.calendar(Period::Hour);
    let request = StreamUsageRequest {
        station: subject.station.clone(),
        group: subject.group.clone(),
        except_meter: subject.head.clone(),
        quantities: ENERGY.iter().map(|it| *it as i32 + 1).collect(),
        summed: true,
        ..window.request(Some(calendar.clone()))
    };
    let providers = connection.provider_channels(None).await?;
    let mut totals = Totals::open(&connection, providers, request, calendar).await?;
    let (mut whole, mut bars) = (Row::default(), Vec::new());
    while let Some((homes, head)) = totals.next().await? {
        let balance = head.map(|head| Balance::of(&head, &homes));
        let bar = Bar::of_sum(homes, balance);
        whole.add(bar.row.clone());
        bars.push(bar);
    }
    let most_meters = bars.iter().map(|bar| bar.row.meters).max().unwrap_or(0);
    // Until the window is over, every meter lacks some of it.
    let mut incomplete = totals.incomplete_meters();
    incomplete.retain(|_| window.has_ended());
    let chart = Chart {
        window,
        quantities: &ENERGY,
        bars: &bars,
    };
    Ok(html! {
        @if moved > 0 {
            (layout::problem("Some use is left out.", &format!("it is at the former providers of {}.", text::counted(moved, "meter"))))
        }
        @if most_meters == 0 {
            p.empty { "No use is known in this " (window.noun()) "." }
        } @else {
            dl.totals {
                (chart::totals(&whole, &ENERGY))
                @if !subject.head.is_empty() { (balance(window, &bars)) }
            }
            (chart.draw()?)
            @if !incomplete.is_empty() { (lacking(&incomplete)) }
            @if !window.has_ended() {
                p.note { "This " (window.noun()) " is not over. Missing data may be on its way, or be that of " a href="meters?status=silent" { "silent meters" } "." }
            }
        }
        p.note {
            (window.zone_note())
            @if let Some(provider) = connection.scope() { " Only the meters of " (provider) " are counted." }
        }
    })
}

/// How many of the group's meters have some of their use in `window` at a former provider.
async fn moved_members(connection: &Connection, group: &str, window: &Window) -> Result<u64> {
    if group.is_empty() {
        return Ok(0);
    }
    let request = ListMetersRequest {
        group: group.to_owned(),
        ..Default::default()
    };
    let mut members = pages::meters(connection.registry_channel().await?, request);
    let (mut count, mut moved) = (0u64, 0);
    while let Some(member) = members.try_next().await? {
        let former = customers::former_providers(&member, Some(window.times().start));
        (count, moved) = (count + 1, moved + u64::from(!former.is_empty()));
    }
    ensure!(
        count > 0,
        "no meter is in the group {}",
        names::quote(group)
    );
    Ok(moved)
}

/// Each figure is the sum of the steps in which it is known.
fn balance(window: &Window, bars: &[Bar]) -> Markup {
    let step = if window.view == View::Month {
        "day"
    } else {
        "hour"
    };
    let figure = |id: &str, label: &str, part: fn(Balance) -> Option<i128>| {
        let known: Vec<_> = bars.iter().filter_map(|bar| part(bar.balance?)).collect();
        html! {
            div {
                dt { (label) }
                dd id=(id) { (text::net_energy(known.iter().copied().reduce(|sum, more| sum + more))) }
                @if known.is_empty() {
                    dd.aside { "some data is missing" }
                } @else if known.len() < bars.len() {
                    dd.aside { "in " (known.len()) " of " (text::counted(bars.len() as u64, step)) }
                }
            }
        }
    };
    html! {
        (figure("head", "Head meter, net", |it| it.head))
        (figure("unaccounted", "Unaccounted", |it| it.unaccounted))
        (figure("loss", "Loss", |it| it.loss))
    }
}

fn lacking(meters: &[&str]) -> Markup {
    html! {
        p.note {
            "Some use is missing for "
            @for (index, name) in meters.iter().take(NAMED_METERS).enumerate() {
                @if index > 0 { ", " }
                (layout::meter_link(name))
            }
            @if meters.len() > NAMED_METERS { " and others; " code { "gridseal readings completeness" } " lists them all" }
            "."
        }
    }
}
