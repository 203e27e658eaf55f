//! Moves what an input gives into the outbox, and steers the input by the provider's commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use gridseal_formats::Reporting;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::equipment::Sighting;
use super::reading::{Found, InputThread};
use super::source::Source;
use super::{Feed, HowToRead};
use crate::agent::{Agent, Until};
use crate::controls::State;
use crate::outbox::{Drain, Lane, Outbox};

const READINGS_PER_COMMIT: usize = 4096;
/// How long a stop waits for the last telegram to be stored, and within that, to be acknowledged.
const STORE_GRACE: Duration = Duration::from_secs(8);
const DELIVERY_GRACE: Duration = Duration::from_secs(2);

/// The feed, and the token that stops the agent after `stop` has stopped the input.
pub(super) fn start(
    agent: &Agent,
    source: Source,
    how: HowToRead,
    until: Until,
    stop: CancellationToken,
) -> Result<(Feed, CancellationToken)> {
    let (outbox, clock) = (agent.outbox(), agent.clock.clone());
    let (sender, receiver) = mpsc::channel(READINGS_PER_COMMIT);
    let is_live = Arc::new(AtomicBool::new(false));
    let thread = InputThread {
        source,
        how,
        until,
        stop: stop.clone(),
        dir: outbox.store.dir().to_owned(),
        clock: clock.clone(),
        reporting: follow(agent.executor.controls.subscribe()),
        known: Sighting::load(&outbox.store)?,
        found: sender,
        is_live: is_live.clone(),
        is_missed: false,
    };

    let (fed, halt) = (CancellationToken::new(), CancellationToken::new());
    tokio::spawn({
        let (stop, fed, halt) = (stop.clone(), fed.clone(), halt.clone());
        async move {
            stop.cancelled().await;
            if is_live.load(Relaxed) {
                let _ = timeout(STORE_GRACE, fed.cancelled()).await;
            }
            halt.cancel();
        }
    });
    let feed = async move {
        let feeding = fed.drop_guard();
        clock.until_set().await;
        let thread = std::thread::spawn(|| thread.run());
        store(receiver, &outbox).await?;
        if stop.is_cancelled() {
            let _ = timeout(DELIVERY_GRACE, until_empty(&outbox)).await;
            drop(feeding);
            // The input was cut off, which must not pass for its end.
            return std::future::pending().await;
        }
        thread.join().map_err(|_| anyhow!("the reader crashed"))?
    };
    Ok((Box::pin(feed), halt))
}

async fn store(mut receiver: mpsc::Receiver<Found>, outbox: &Outbox) -> Result<()> {
    let mut batch = Vec::new();
    while receiver.recv_many(&mut batch, READINGS_PER_COMMIT).await > 0 {
        let (mut readings, mut sighting) = (Vec::new(), None);
        for found in batch.drain(..) {
            match found {
                Found::Reading(reading) => readings.push(reading),
                Found::Equipment(newest) => sighting = Some(newest),
            }
        }
        if !readings.is_empty() {
            outbox.add(&readings).await?;
        }
        // After the readings: a crash between the two marks a swap twice, and never misses it.
        if let Some(sighting) = sighting {
            sighting.save(&outbox.store).await?;
        }
    }
    Ok(())
}

async fn until_empty(outbox: &Outbox) -> Result<()> {
    while (Drain::new(&outbox.store, Lane::Readings).next().await?).is_some() {
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Reporting as commands have set it, and as they will.
fn follow(mut controls: watch::Receiver<State>) -> Reporting {
    let reporting = Reporting::default();
    let mut reads_asked = controls.borrow().reads_asked;
    let mut obey = {
        let reporting = reporting.clone();
        move |state: State| {
            if let Some(seconds) = state.report_interval {
                reporting.set_interval(seconds);
            }
            if std::mem::replace(&mut reads_asked, state.reads_asked) != state.reads_asked {
                reporting.report_next();
            }
        }
    };
    obey(*controls.borrow());
    tokio::spawn(async move {
        while controls.changed().await.is_ok() {
            obey(*controls.borrow_and_update());
        }
    });
    reporting
}
