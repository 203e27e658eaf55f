//! The page that lists meters.

use std::ops::ControlFlow;

use anyhow::{Result, ensure};
use axum::extract::{Query, State};
use axum::response::Response;
use gridseal_api::v1::{ListMetersRequest, Standing};
use gridseal_api::{names, paging};
use maud::{Markup, html};
use serde::Deserialize;

use super::Console;
use super::layout::{self, Section, link, table};
use super::status::{self, Status};
use super::text;
use crate::Connection;
use crate::commands::meter_list::Seen;

const PAGE_SIZE: usize = 50;
const COLUMNS: [&str; 6] = [
    "Name",
    "Status",
    "Last seen",
    "Station",
    "Groups",
    "Provider",
];

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Search {
    q: String,
    /// A status, or a standing.
    status: String,
    station: String,
    group: String,
    /// The last name on the page before.
    after: String,
}

impl Search {
    fn filters(&self) -> [(&str, &str); 4] {
        [
            ("q", self.q.trim()),
            ("status", &self.status),
            ("station", &self.station),
            ("group", self.group.trim()),
        ]
    }

    fn link(&self, after: &str) -> String {
        link(
            "meters",
            &[&self.filters()[..], &[("after", after)]].concat(),
        )
    }
}

pub(super) async fn page(State(console): State<Console>, Query(search): Query<Search>) -> Response {
    layout::page("Meters", Section::Meters, async move {
        let connection = console.connect().await?;
        let stations = layout::station_choice(&connection, &search.station).await?;
        let results = results(&console, &connection, &search).await;
        let option = |key: &str, label: &str| html! { option value=(key) selected[key == search.status] { (label) } };
        Ok(html! {
            form.search role="search" action="meters" {
                input type="search" name="q" value=(search.q) placeholder="Name, attribute or tenant" aria-label="Name, attribute or tenant";
                select name="status" aria-label="Status" {
                    (option("", "Any status"))
                    @for status in Status::KNOWN { (option(status.key(), &status.label())) }
                    (option("invited", "Invited"))
                    (option("expired", "Expired"))
                }
                (stations)
                input type="text" name="group" value=(search.group) placeholder="Group" aria-label="Group";
                button { "Search" }
            }
            section.card.meters { (layout::or_problem(results)) }
        })
    })
}

async fn results(console: &Console, connection: &Connection, search: &Search) -> Result<Markup> {
    let standing = Standing::from_str_name(&format!("STANDING_{}", search.status.to_uppercase()));
    let status = (Status::KNOWN.into_iter()).find(|status| status.key() == search.status);
    ensure!(
        search.status.is_empty() || standing.is_some() || status.is_some(),
        "there is no status {}",
        names::quote(&search.status)
    );
    let request = ListMetersRequest {
        search: search.q.trim().to_owned(),
        standing: standing.unwrap_or_default().into(),
        station: search.station.clone(),
        group: search.group.trim().to_owned(),
        page_token: paging::token(search.after.as_bytes()),
        ..Default::default()
    };
    // Only providers know who is silent, so a page of such meters may take many of the registry's.
    let status = status.filter(|_| standing.is_none());
    let batch = status.map_or(PAGE_SIZE + 1, |_| paging::MAX_SIZE as usize);
    let (mut meters, mut has_more) = (Vec::new(), false);
    let keep = |seen: Seen| {
        if status.is_none_or(|status| status == Status::of(&seen)) {
            if meters.len() == PAGE_SIZE {
                has_more = true;
                return ControlFlow::Break(());
            }
            meters.push(seen);
        }
        ControlFlow::Continue(())
    };
    let problems = status::walk(connection, request, batch, keep).await?;

    let is_filtered = search.filters().iter().any(|(_, value)| !value.is_empty());
    let empty = match (search.after.is_empty(), is_filtered) {
        _ if !problems.is_empty() => "No other meter matches.",
        (false, _) => "There are no more.",
        (true, true) => "No meter matches.",
        (true, false) => "There are no meters yet. Add one with “gridseal meter add”.",
    };
    let consequence = match status {
        Some(_) => "Some meters may be left out.",
        None => "The status of some meters is unknown.",
    };
    let last = meters.last().and_then(|seen| seen.meter.settings.as_ref());
    Ok(html! {
        @for cause in &problems { (layout::problem(consequence, cause)) }
        (table(&COLUMNS, meters.iter().map(|seen| row(console, seen)).collect(), empty))
        @if search.after.is_empty() && !has_more && !meters.is_empty() { p.note { (text::counted(meters.len() as u64, "meter")) } }
        nav.pager aria-label="Pages" {
            @if !search.after.is_empty() { a.button href=(search.link("")) { "First page" } }
            @if let Some(last) = last.filter(|_| has_more) { a.button rel="next" href=(search.link(&last.name)) { "Next page" } }
        }
    })
}

fn row(console: &Console, seen: &Seen) -> Markup {
    let settings = seen.meter.settings.clone().unwrap_or_default();
    html! {
        td { (layout::meter_link(&settings.name)) }
        td { (status::badges(seen)) }
        td { (status::last_seen(console, seen)) }
        td { a.filter href=(link("meters", &[("station", &settings.station)])) { (settings.station) } }
        td { (group_links(&settings.groups)) }
        td { (settings.provider) }
    }
}

pub(super) fn group_links(groups: &[String]) -> Markup {
    html! {
        @for (index, group) in groups.iter().enumerate() {
            @if index > 0 { ", " }
            a.filter href=(link("meters", &[("group", group)])) { (group) }
        }
    }
}
