//! A meter's readings as a CSV file.

use std::io::{BufWriter, Seek};

use anyhow::Result;
use axum::body::Body;
use axum::extract::{Query, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use gridseal_api::time;
use gridseal_formats::export::{ExportFormat, ExportOptions, Exporter};
use gridseal_process::describe;
use tokio_util::io::ReaderStream;

use super::Console;
use super::meter::Choice;
use super::window::{View, When, Window};
use crate::customers::Customer;

/// The readings of the chosen window, or all of them if no date is chosen.
pub(super) async fn csv(
    State(console): State<Console>,
    Query(choice): Query<Choice>,
    Query(when): Query<When>,
) -> Response {
    match export(&console, &choice, &when).await {
        Ok(file) => {
            let name = choice.name.replace(
                |letter: char| !letter.is_ascii_alphanumeric() && letter != '-',
                "_",
            );
            let headers = [
                (header::CONTENT_TYPE, "text/csv; charset=utf-8".into()),
                (
                    header::CONTENT_DISPOSITION,
                    format!("attachment; filename=\"{name}.csv\""),
                ),
            ];
            (
                headers,
                Body::from_stream(ReaderStream::new(tokio::fs::File::from_std(file))),
            )
                .into_response()
        }
        Err(error) => (StatusCode::BAD_GATEWAY, describe(&error)).into_response(),
    }
}

/// Into a temporary file first, so that a failure half way is not taken for a whole download.
async fn export(console: &Console, choice: &Choice, when: &When) -> Result<std::fs::File> {
    let mut options = ExportOptions::new(ExportFormat::Csv, time::now().try_into()?);
    options.zone = console.zone.clone();
    let times = match when.date()? {
        Some(date) => Window::around(date, when.view.unwrap_or(View::Week), &console.zone)?.times(),
        None => 0..u32::MAX,
    };
    let meter = Customer::named(
        choice.name.clone(),
        console
            .connect()
            .await?
            .provider_of(&choice.name, None)
            .await?,
    );
    let mut exporter = Exporter::new(BufWriter::new(tempfile::tempfile()?), options)?;
    meter
        .read(times, |reading| Ok(exporter.write(&meter.name, reading)?))
        .await?;
    let mut file = exporter.finish()?.0.into_inner()?;
    file.rewind()?;
    Ok(file)
}
