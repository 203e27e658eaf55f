//! Readings from a file or a stream.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow};
use gridseal_formats::{Event, P1Context, ReadOptions, Reader};
use gridseal_protocol::reading::Reading;
use tokio::sync::mpsc;

use super::Feed;
use crate::agent::Agent;

const READINGS_PER_COMMIT: usize = 4096;

pub(crate) fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    if path == Path::new("-") {
        return Ok(Box::new(std::io::stdin()));
    }
    Ok(Box::new(File::open(path).map_err(|error| {
        anyhow!("cannot read {}: {error}; check the path", path.display())
    })?))
}

pub(super) fn feed(agent: &Agent, path: PathBuf, options: ReadOptions) -> Result<Feed> {
    // A file that is ambiguous further down must be refused before any of it is sent.
    if path.is_file() {
        gridseal_formats::check(open(&path)?, &options)
            .with_context(|| path.display().to_string())?;
    }
    let (input, outbox, clock) = (open(&path)?, agent.outbox(), agent.clock.clone());
    Ok(Box::pin(async move {
        clock.until_set().await;
        let context = P1Context {
            clock: Box::new(move || clock.now()),
            ..P1Context::default()
        };
        let (sender, mut receiver) = mpsc::channel(READINGS_PER_COMMIT);
        // Not one of the runtime's threads: a read from a pipe can block past the agent's end.
        let reader = std::thread::spawn(move || read(input, &options, context, &sender));
        let mut readings = Vec::new();
        while receiver.recv_many(&mut readings, READINGS_PER_COMMIT).await > 0 {
            outbox.add(&readings).await?;
            readings.clear();
        }
        reader
            .join()
            .map_err(|_| anyhow!("the reader crashed"))?
            .with_context(|| path.display().to_string())
    }))
}

fn read(
    input: impl Read,
    options: &ReadOptions,
    context: P1Context,
    readings: &mpsc::Sender<Reading>,
) -> Result<()> {
    for event in Reader::with_context(input, options, context)?.one_meter() {
        match event? {
            Event::Reading { reading, .. } => readings.blocking_send(reading)?,
            Event::Problem(problem) => tracing::warn!("{problem}"),
            Event::Notice(notice) => tracing::info!("{notice}"),
            Event::Equipment(_) => {}
        }
    }
    Ok(())
}
