//! The page that lists meters.

use axum::extract::{Query, State};
use axum::response::Response;
use gridseal_api::names;
use gridseal_api::v1::{ListMetersRequest, Meter, Standing};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, Section, link, table};
use super::{Console, text};

const PAGE_SIZE: usize = 50;
const STANDINGS: [Standing; 4] = [
    Standing::Enrolled,
    Standing::Invited,
    Standing::Expired,
    Standing::Revoked,
];

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Search {
    q: String,
    standing: String,
    page: String,
}

pub(super) async fn page(State(console): State<Console>, Query(search): Query<Search>) -> Response {
    layout::page("Meters", Section::Meters, async move {
        Ok(html! {
            form.search role="search" action="meters" {
                input type="search" name="q" value=(search.q) placeholder="Search by name" aria-label="Search by name";
                select name="standing" aria-label="Standing" {
                    option value="" { "Any standing" }
                    @for name in STANDINGS.map(names::of_variant) { option value=(name) selected[name == search.standing] { (text::sentence(&name)) } }
                }
                button { "Search" }
            }
            section.card { (layout::or_problem(results(&console, &search).await)) }
        })
    })
}

async fn results(console: &Console, search: &Search) -> anyhow::Result<Markup> {
    let standing = STANDINGS
        .into_iter()
        .find(|standing| names::of_variant(standing) == search.standing)
        .unwrap_or_default();
    let mut request = ListMetersRequest {
        search: search.q.trim().to_owned(),
        standing: standing.into(),
        page_token: search.page.clone(),
        ..Default::default()
    };
    let (mut registry, mut meters) = (console.connect().await?.registry().await?, Vec::new());
    // A search that matches little gets short pages from the registry.
    loop {
        request.page_size = (PAGE_SIZE - meters.len()) as u32;
        let page = registry.list_meters(request.clone()).await?.into_inner();
        meters.extend(page.meters);
        request.page_token = page.next_page_token;
        if meters.len() >= PAGE_SIZE || request.page_token.is_empty() {
            break;
        }
    }

    let empty = match (
        search.page.is_empty(),
        search.q.is_empty() && search.standing.is_empty(),
    ) {
        (false, _) => "There are no more.",
        (true, false) => "No meter matches.",
        (true, true) => "There are no meters yet. Add one with “gridseal meter add”.",
    };
    let at = |page: &str| {
        link(
            "meters",
            &[
                ("q", &search.q),
                ("standing", &search.standing),
                ("page", page),
            ],
        )
    };
    Ok(html! {
        (table(&["Name", "Standing", "Suite", "Station", "Provider", "Certificate expires"], meters.into_iter().map(|meter| row(console, meter)).collect(), empty))
        nav.pager aria-label="Pages" {
            @if !search.page.is_empty() { a.button href=(at("")) { "First page" } }
            @if !request.page_token.is_empty() { a.button rel="next" href=(at(&request.page_token)) { "Next page" } }
        }
    })
}

fn row(console: &Console, meter: Meter) -> Markup {
    let (standing, settings) = (meter.standing(), meter.settings.unwrap_or_default());
    html! {
        td { (layout::meter_link(&settings.name)) }
        td { (layout::standing(standing)) }
        td { (names::of_variant(settings.suite())) }
        td { (settings.station) }
        td { (settings.provider) }
        td { (text::moment(meter.expire_time, &console.zone)) }
    }
}
