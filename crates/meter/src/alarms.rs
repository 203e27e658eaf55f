//! Other programs raise alarms by leaving files, whether or not the agent is running.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use gridseal_api::time;
use gridseal_protocol::payload::{Alarm, AlarmKind};
use gridseal_store::file;

use crate::clock::Clock;
use crate::outbox::Outbox;

const SPOOL: &str = "alarms";
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
pub(crate) enum Kind {
    Tamper,
    PowerLost,
    PowerRestored,
    ClockSet,
}

/// Durably leaves an alarm for the agent. The file's name says it all: `<Unix time>-<kind's code>`.
pub(crate) fn raise(dir: &Path, kind: Kind) -> Result<()> {
    let AlarmKind(code) = match kind {
        Kind::Tamper => AlarmKind::TAMPER,
        Kind::PowerLost => AlarmKind::POWER_LOST,
        Kind::PowerRestored => AlarmKind::POWER_RESTORED,
        Kind::ClockSet => AlarmKind::CLOCK_SET,
    };
    file::create_dir(&dir.join(SPOOL))?;
    Ok(file::replace(
        &dir.join(SPOOL).join(format!("{}-{code}", time::now())),
        &[],
    )?)
}

/// Moves the alarms that wait into the outbox.
pub(crate) async fn collect(outbox: &Outbox, clock: &Clock) -> Result<()> {
    let files = std::fs::read_dir(outbox.store.dir().join(SPOOL))
        .into_iter()
        .flatten()
        .flatten();
    let parse = |path: PathBuf| {
        let (time, code) = path.file_name()?.to_str()?.split_once('-')?;
        Some((
            time.parse::<u64>().ok()?,
            AlarmKind(code.parse().ok()?),
            path,
        ))
    };
    let mut waiting: Vec<_> = files.filter_map(|file| parse(file.path())).collect();
    waiting.sort();
    for (time, kind, path) in waiting {
        outbox
            .add_alarm(Alarm {
                time: clock.correct(time),
                kind,
            })
            .await?;
        file::remove(&path)?;
    }
    Ok(())
}

pub(crate) async fn keep_collecting(outbox: Outbox, clock: Clock) {
    clock.until_set().await;
    loop {
        if let Err(error) = collect(&outbox, &clock).await {
            tracing::warn!(%error, "cannot store an alarm yet");
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}
