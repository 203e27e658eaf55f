//! The first page: the fleet, the services, alarms and expiring certificates.

use anyhow::Result;
use axum::extract::State;
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt};
use gridseal_api::time;
use gridseal_api::v1::reading_service_client::ReadingServiceClient;
use gridseal_api::v1::{CountMetersRequest, GetActivityRequest, GetActivityResponse, Role};
use gridseal_process::describe;
use maud::{Markup, html};

use super::layout::{self, Section, badge, card, table};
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
            counts(&connection),
            services(&connection),
            recent_alarms(&console, &connection),
            certificates(&console, &connection)
        );
        Ok(html! {
            (counts)
            .columns {
                (card("Services", services))
                div { (card("Recent alarms", alarms)) (card("Certificates about to expire", certificates)) }
            }
        })
    })
}

async fn counts(connection: &Connection) -> Markup {
    let standings = async {
        anyhow::Ok(
            connection
                .registry()
                .await?
                .count_meters(CountMetersRequest {})
                .await?
                .into_inner(),
        )
    };
    let (standings, activity) = tokio::join!(standings, activity(connection));
    let (standings, activity) = (standings.as_ref(), activity.as_ref());
    let figures = [
        (
            "Online",
            "good",
            activity.map(|activity| activity.reporting),
        ),
        ("Silent", "warn", activity.map(|activity| activity.silent)),
        (
            "Not yet heard from",
            "plain",
            standings.and_then(|counts| Ok(counts.invited + activity?.unheard)),
        ),
        ("Revoked", "bad", standings.map(|counts| counts.revoked)),
    ];
    html! {
        dl.figures aria-label="Meters" {
            @for (label, tone, figure) in figures {
                div class=(tone) {
                    dt { (label) }
                    @match figure {
                        Ok(figure) => dd { (text::count(figure)) },
                        Err(error) => dd.unknown title=(describe(error)) { "Unknown" },
                    }
                }
            }
        }
    }
}

async fn activity(connection: &Connection) -> Result<GetActivityResponse> {
    let mut all = GetActivityResponse::default();
    for provider in connection.providers(None).await? {
        let own = ReadingServiceClient::new(connection.channel(&provider).await?)
            .get_activity(GetActivityRequest {})
            .await?
            .into_inner();
        all = GetActivityResponse {
            reporting: all.reporting + own.reporting,
            silent: all.silent + own.silent,
            unheard: all.unheard + own.unheard,
        };
    }
    Ok(all)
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
                strong { (health.service.name) }
                @match (&health.status, &problem) {
                    (Err(_), _) => (badge("bad", "down")),
                    (Ok(_), Some(_)) => (badge("warn", "holding data")),
                    (Ok(_), None) => (badge("good", "healthy")),
                }
                small {
                    (health.service.address)
                    @if let Some((sessions, backlog)) = health.sessions().zip(health.backlog_bytes()) {
                        " · " (text::count(sessions)) @if sessions == 1 { " session" } @else { " sessions" }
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
    let row = |(_, alarm): &(String, gridseal_api::v1::Alarm)| {
        html! { (layout::alarm_cells(console, alarm)) td { @if alarm.meter.is_empty() { (alarm.station) } @else { (layout::meter_link(&alarm.meter)) } } }
    };
    let newest = alarms::newest(connection, None, String::new(), ROWS).await?;
    Ok(table(
        &["Time", "Alarm", "Where"],
        newest.iter().map(row).collect(),
        "No alarm has been raised.",
    ))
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
