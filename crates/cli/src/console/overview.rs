//! The first page: the fleet, the services, alarms and expiring certificates.

use anyhow::Result;
use axum::extract::State;
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::time;
use gridseal_api::v1::{Alarm, Role};
use maud::{Markup, html};

use super::layout::{self, Section, badge, card, link, table};
use super::status::{Counts, Status};
use super::{Console, text};
use crate::Connection;
use crate::commands::status::{self, Health};
use crate::commands::{alarms, expiring};

const ROWS: usize = 8;
const SOON_DAYS: u64 = 30;

pub(super) async fn page(State(console): State<Console>) -> Response {
    layout::page("Overview", Section::Overview, async move {
        let connection = console.connect().await?;
        let (counts, services, alarms, certificates) = tokio::join!(
            Counts::of(&connection),
            services(&connection),
            recent_alarms(&console, &connection),
            certificates(&console, &connection)
        );
        Ok(html! {
            (figures(&counts))
            .columns {
                (card("Services", services))
                div { (card("Recent alarms", alarms)) (card("Certificates about to expire", certificates)) }
            }
        })
    })
}

fn figures(counts: &Counts) -> Markup {
    html! {
        nav.figures aria-label="Meters by status" {
            @for status in Status::KNOWN {
                a class=(status.tone()) href=(link("meters", &[("status", status.key())])) {
                    span { (status.label()) }
                    @match counts.meters.get(&status) {
                        Some(count) => strong id=(status.key()) { (text::count(*count)) },
                        None => strong.unknown id=(status.key()) { "Unknown" },
                    }
                }
            }
        }
        @for cause in &counts.problems { (layout::problem("Not every meter can be counted.", cause)) }
    }
}

async fn services(connection: &Connection) -> Result<Markup> {
    let all = status::survey(connection).await?;
    // While the registry is away, nobody's upstream is known.
    let is_root = |health: &&Health| {
        health.service.upstream.is_empty()
            || all
                .iter()
                .all(|above| above.service.name != health.service.upstream)
    };
    let branches = |roles: &[Role]| html! { ul.tree { @for health in all.iter().filter(is_root).filter(|health| roles.contains(&health.service.role())) { (branch(health, &all)) } } };
    Ok(html! {
        h3 { "Providers" } (branches(&[Role::Provider]))
        h3 { "Aggregators and their gateways" } (branches(&[Role::Aggregator, Role::Gateway]))
        h3 { "Trust" } (branches(&[Role::Registry, Role::Ca]))
    })
}

fn branch(health: &Health, all: &[Health]) -> Markup {
    let below: Vec<_> = all
        .iter()
        .filter(|below| below.service.upstream == health.service.name)
        .collect();
    let problem = health.problem();
    html! {
        li {
            .service {
                span {
                    strong { (health.service.name) }
                    @if health.service.role().is_station() {
                        @let station = [("station", health.service.name.as_str())];
                        a href=(link("meters", &station)) { "Meters" }
                        a href=(link("energy", &station)) { "Energy" }
                    }
                }
                @match (&health.status, &problem) {
                    (Err(_), _) => (badge("bad", "down")),
                    (Ok(_), Some(_)) => (badge("warn", "holding data")),
                    (Ok(_), None) => (badge("good", "healthy")),
                }
                small {
                    (health.service.address)
                    @if let Some((sessions, backlog)) = health.sessions().zip(health.backlog_bytes()) {
                        " · " (text::counted(sessions, "session"))
                        " · " @if backlog == 0 { "no backlog" } @else { (text::bytes(backlog)) " backlog" }
                    }
                }
                @if let Some(problem) = problem { small.why { (text::sentence(&problem)) } }
            }
            @if !below.is_empty() { ul { @for health in below { (branch(health, all)) } } }
        }
    }
}

async fn recent_alarms(console: &Console, connection: &Connection) -> Result<Markup> {
    let row = |(_, alarm): &(String, Alarm)| {
        html! { (super::alarms::cells(console, alarm)) td { (super::alarms::place(alarm)) } }
    };
    let newest = alarms::newest(connection, None, String::new(), ROWS).await?;
    Ok(html! {
        (table(&["Time", "Alarm", "Where"], newest.iter().map(row).collect(), "No alarm has been raised."))
        @if !newest.is_empty() { p.note { a href="alarms" { "All alarms" } } }
    })
}

async fn certificates(console: &Console, connection: &Connection) -> Result<Markup> {
    let holders = expiring::holders(connection, time::now() + SOON_DAYS * 86_400).await?;
    let holders: Vec<_> = holders.take(ROWS + 1).try_collect().await?;
    let row = |holder: &gridseal_api::v1::Member| {
        html! {
            td { @if holder.role() == Role::Meter { (layout::meter_link(&holder.name)) } @else { (holder.name) } }
            td { (text::words(holder.role())) }
            td { (text::moment(holder.expire_time, &console.zone)) }
        }
    };
    Ok(html! {
        (table(&["Holder", "Role", "Expires"], holders.iter().take(ROWS).map(row).collect(), &format!("Nothing expires in the next {SOON_DAYS} days.")))
        @if holders.len() > ROWS { p.note { "There are more; " code { "gridseal expiring" } " lists them all." } }
    })
}
