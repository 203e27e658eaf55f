//! The frame of every page, and the parts that pages share.

use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Result, anyhow};
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use gridseal_api::names;
use gridseal_api::v1::{Alarm, AlarmKind, Standing};
use gridseal_process::describe;
use maud::{DOCTYPE, Markup, html};

use super::{Console, text};

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Overview,
    Meters,
}

/// Sends the frame at once, with a sign of loading that the content hides when it comes.
pub(super) fn page(
    title: &str,
    section: Section,
    content: impl Future<Output = Result<Markup>> + Send + 'static,
) -> Response {
    let current = |link: Section| (link == section).then_some("page");
    let frame = html! {
        (DOCTYPE)
        (maud::PreEscaped("<html lang=\"en\">"))
        meta charset="utf-8";
        meta name="viewport" content="width=device-width, initial-scale=1";
        title { (title) " · Gridseal" }
        link rel="stylesheet" href="style.css";
        link rel="icon" href="data:,";
        a.skip href="#content" { "Skip to the content" }
        header {
            strong { "Gridseal" }
            nav aria-label="Main" {
                a href="./" aria-current=[current(Section::Overview)] { "Overview" }
                a href="meters" aria-current=[current(Section::Meters)] { "Meters" }
            }
        }
        p.loading role="status" { "Loading…" }
    };
    let title = title.to_owned();
    let content = async move {
        html! { main #content { h1 { (title) } (or_problem(patiently(content).await)) } }
    };
    let parts = stream::iter([frame])
        .chain(stream::once(content))
        .map(|part| Ok::<_, Infallible>(part.into_string()));
    (
        [(header::CONTENT_TYPE, "text/html; charset=utf-8")],
        Body::from_stream(parts),
    )
        .into_response()
}

async fn patiently(content: impl Future<Output = Result<Markup>>) -> Result<Markup> {
    tokio::time::timeout(PATIENCE, content)
        .await
        .map_err(|_| anyhow!("a service does not answer; check `gridseal status`"))?
}

pub(super) fn or_problem(content: Result<Markup>) -> Markup {
    content.unwrap_or_else(|error| html! { p.problem role="alert" { strong { "Not available. " } (text::sentence(&describe(&error))) } })
}

/// One part of a page, which can fail by itself.
pub(super) fn card(title: &str, content: Result<Markup>) -> Markup {
    html! { section.card { h2 { (title) } (or_problem(content)) } }
}

/// `rows` under `columns`, or else `empty`.
pub(super) fn table(columns: &[&str], rows: Vec<Markup>, empty: &str) -> Markup {
    html! {
        @if rows.is_empty() {
            p.empty { (empty) }
        } @else {
            // It takes the focus, so that the keyboard can scroll it when it is too wide.
            .scroll tabindex="0" {
                table {
                    thead { tr { @for column in columns { th scope="col" { (column) } } } }
                    tbody { @for row in rows { tr { (row) } } }
                }
            }
        }
    }
}

/// How a thing stands, in a word and a colour.
pub(super) fn badge(tone: &str, word: &str) -> Markup {
    html! { span class={ "badge " (tone) } { (text::sentence(word)) } }
}

pub(super) fn standing(standing: Standing) -> Markup {
    let tone = match standing {
        Standing::Enrolled => "good",
        Standing::Expired => "warn",
        Standing::Revoked => "bad",
        Standing::Invited | Standing::Unspecified => "plain",
    };
    badge(tone, &names::of_variant(standing))
}

pub(super) fn link(page: &str, query: &[(&str, &str)]) -> String {
    format!(
        "{page}?{}",
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(query)
            .finish()
    )
}

pub(super) fn meter_link(name: &str) -> Markup {
    html! { a href=(link("meter", &[("name", name)])) { (name) } }
}

/// The time and the kind of an alarm, as two cells.
pub(super) fn alarm_cells(console: &Console, alarm: &Alarm) -> Markup {
    let kind = match alarm.kind() {
        AlarmKind::Unspecified => format!("Code {}", alarm.code),
        kind => text::words(kind),
    };
    html! { td { (text::moment(alarm.time, &console.zone)) } td { (kind) } }
}
