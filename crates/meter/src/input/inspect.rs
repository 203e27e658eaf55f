//! `gridseal-meter inspect`.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use gridseal_formats::{Error, Event, Obstacle, ReadOptions, Reader, Reporting, Summary};
use tokio_util::sync::CancellationToken;

use super::dialogue::{self, Plan};
use super::harvest::Harvest;
use super::source::{Opened, Source};
use super::{HowToRead, staging};
use crate::agent::Until;

#[derive(clap::Args)]
pub(crate) struct Inspect {
    /// A file of readings in any known format, a FIFO, - for stdin, a serial port, or tcp:HOST:PORT
    #[arg(value_parser = Source::parser())]
    input: Source,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Stop listening to a port or stream after this many seconds
    #[arg(long, value_name = "SECS")]
    timeout: Option<u32>,
    #[command(flatten)]
    how: HowToRead,
}

impl Inspect {
    pub(crate) async fn run(self) -> Result<()> {
        let (source, stop) = (&self.input, CancellationToken::new());
        let plan = Plan {
            how: self.how.clone(),
            until: Until::Delivered,
            reporting: Reporting::default(),
        };
        let opened = source
            .open(&plan, &stop)
            .map_err(|error| anyhow!(source.explain(&error)))?;
        let outcome = match opened {
            Opened::File(file) => summarise(file, &self.how.read, || false),
            Opened::Stream(tap, stream) => {
                stop_later(stop.clone(), self.timeout)?;
                if stream.is_port() && self.timeout.is_none() && self.how.read.live.modbus.is_none()
                {
                    eprintln!("listening to {source}; press Ctrl-C for the result");
                }
                let options = stream.options(&self.how.read);
                let listen = move || {
                    let (format, input) = staging::recognise(tap, &options)?;
                    let may_break_off =
                        || format.is_live() && (stream.is_port() || stop.is_cancelled());
                    summarise(input, &options, may_break_off)
                };
                tokio::task::spawn_blocking(listen).await?
            }
        };
        let (summary, harvest) = outcome.with_context(|| source.to_string())?;
        let text = match self.json {
            true => serde_json::to_string(&summary)?,
            false => summary.to_string(),
        };
        writeln!(std::io::stdout(), "{}", text.trim_end())?;
        harvest
            .require_readings()
            .with_context(|| source.to_string())
    }
}

/// Cancels `stop` at a signal, or after `seconds`.
fn stop_later(stop: CancellationToken, seconds: Option<u32>) -> Result<()> {
    let signal = gridseal_process::shutdown_signal()?;
    let limit = seconds.map_or(Duration::MAX, |seconds| Duration::from_secs(seconds.into()));
    tokio::spawn(async move {
        let _ = tokio::time::timeout(limit, signal.cancelled()).await;
        stop.cancel();
    });
    Ok(())
}

fn summarise(
    input: impl Read,
    options: &ReadOptions,
    may_break_off: impl Fn() -> bool,
) -> Result<(Summary, Harvest), Error> {
    let (mut reader, mut harvest) = (Reader::new(input, options)?, Harvest::default());
    let opened = Instant::now();
    for event in &mut reader {
        let event = match event {
            Err(Error::Io(error)) if may_break_off() && !dialogue::is_fault(&error) => break,
            event => event?,
        };
        harvest.note(&event);
        match event {
            Event::Problem(problem) => eprintln!("{problem}"),
            Event::Notice(notice) => eprintln!("{notice}"),
            Event::Obstacle(obstacle) if opened.elapsed() >= Obstacle::PATIENCE => {
                eprintln!("{obstacle}")
            }
            Event::Reading { .. }
            | Event::Provisional(_)
            | Event::Obstacle(_)
            | Event::Equipment(_) => {}
        }
    }
    Ok((reader.summary(), harvest))
}
