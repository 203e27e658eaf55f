//! The frame of every page, and the parts that pages share.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use anyhow::{Result, anyhow};
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use gridseal_process::describe;
use maud::{DOCTYPE, Markup, html};

use super::text;
use crate::Connection;

const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Section {
    Overview,
    Meters,
    Energy,
    Alarms,
}

/// What to say while a part of a page is awaited, and the part.
pub(super) type Part = (&'static str, BoxFuture<'static, Result<Markup>>);

pub(super) fn page(
    title: &str,
    section: Section,
    content: impl Future<Output = Result<Markup>> + Send + 'static,
) -> Response {
    page_in_parts(title, section, vec![quick_part(content)])
}

/// A part that is late only if a service is in trouble.
pub(super) fn quick_part(content: impl Future<Output = Result<Markup>> + Send + 'static) -> Part {
    let limited = tokio::time::timeout(PATIENCE, content).map(|outcome| {
        outcome.map_err(|_| anyhow!("a service does not answer; check `gridseal status`"))?
    });
    ("Loading…", limited.boxed())
}

/// Sends the frame at once, and then each part, which hides the sign of loading before it.
pub(super) fn page_in_parts(title: &str, section: Section, parts: Vec<Part>) -> Response {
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
                a href="energy" aria-current=[current(Section::Energy)] { "Energy" }
                a href="alarms" aria-current=[current(Section::Alarms)] { "Alarms" }
            }
        }
        (maud::PreEscaped("<main id=\"content\">"))
        h1 { (title) }
    };
    let mut pieces = vec![ready(frame).boxed()];
    for (sign, part) in parts {
        pieces.push(ready(html! { p.loading role="status" { (sign) } }).boxed());
        pieces.push(
            part.map(|part| html! { div { (or_problem(part)) } })
                .boxed(),
        );
    }
    pieces.push(ready(maud::PreEscaped("</main>".into())).boxed());
    let parts = stream::iter(pieces)
        .then(std::convert::identity)
        .map(|piece| Ok::<_, Infallible>(piece.into_string()));
    (
        [(header::CONTENT_TYPE, "text/html; charset=utf-8")],
        Body::from_stream(parts),
    )
        .into_response()
}

pub(super) fn or_problem(content: Result<Markup>) -> Markup {
    content.unwrap_or_else(|error| problem("Not available.", &describe(&error)))
}

pub(super) fn problem(consequence: &str, cause: &str) -> Markup {
    html! { p.problem role="alert" { strong { (consequence) } " " (text::sentence(cause)) } }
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

/// Empty values are left out.
pub(super) fn link(page: &str, query: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(query.iter().filter(|(_, value)| !value.is_empty()))
        .finish();
    let mark = if query.is_empty() { "" } else { "?" };
    format!("{page}{mark}{query}")
}

pub(super) fn meter_link(name: &str) -> Markup {
    html! { a href=(link("meter", &[("name", name)])) { (name) } }
}

/// A form's choice of station. `chosen` stays on offer, even if it is no station any more.
pub(super) async fn station_choice(connection: &Connection, chosen: &str) -> Result<Markup> {
    let services = connection.services().await?.into_iter();
    let mut names: BTreeSet<_> = services
        .filter(|service| service.role().is_station())
        .map(|service| service.name)
        .collect();
    names.extend((!chosen.is_empty()).then(|| chosen.to_owned()));
    Ok(html! {
        select name="station" aria-label="Station" {
            option value="" { "Any station" }
            @for name in &names { option selected[name == chosen] { (name) } }
        }
    })
}
