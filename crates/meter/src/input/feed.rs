//! Moves what an input gives into the outbox, and steers the input by the provider's commands.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, anyhow};
use gridseal_engine::Controls;
use gridseal_formats::Reporting;
use tokio::sync::{mpsc, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::dialogue::Plan;
use super::equipment::Sighting;
use super::intake::{Intake, MAX_PER_COMMIT};
use super::reading::InputThread;
use super::source::Source;
use super::{Feed, HowToRead, Surroundings};
use crate::agent::Until;
use crate::outbox::Outbox;

/// How long a stop waits for the last telegram to be stored, and within that, to be acknowledged.
const STORE_GRACE: Duration = Duration::from_secs(8);
const DELIVERY_GRACE: Duration = Duration::from_secs(2);

/// The feed, and the token that stops the agent after `stop` has stopped the input.
pub(super) fn start(
    surroundings: Surroundings,
    source: Source,
    how: HowToRead,
    until: Until,
    stop: CancellationToken,
) -> Result<(Feed, CancellationToken)> {
    let Surroundings {
        outbox,
        clock,
        controls,
        condition,
    } = surroundings;
    let (sender, receiver) = mpsc::channel(MAX_PER_COMMIT);
    let is_live = Arc::new(AtomicBool::new(false));
    let thread = InputThread {
        source,
        plan: Plan {
            how,
            until,
            reporting: follow(controls),
        },
        stop: stop.clone(),
        dir: outbox.store.dir().to_owned(),
        clock: clock.clone(),
        known: Sighting::load(&outbox.store)?,
        found: sender,
        is_live: is_live.clone(),
        condition: condition.clone(),
        is_missed: false,
        logged_obstacle: None,
        log_budget: Default::default(),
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
        let mut intake = Intake::new(outbox.clone(), clock.clone())?;
        clock.allow_for_confirmation().await;
        let thread = std::thread::spawn(|| thread.run());
        intake.store(receiver).await?;
        if stop.is_cancelled() {
            let _ = timeout(DELIVERY_GRACE, until_empty(&outbox)).await;
            drop(feeding);
            // The input was cut off, which must not pass for its end.
            return std::future::pending().await;
        }
        drop(feeding);
        thread.join().map_err(|_| anyhow!("the reader crashed"))??;
        condition.send_modify(|condition| condition.is_input_stored = true);
        intake.release().await
    };
    Ok((Box::pin(feed), halt))
}

async fn until_empty(outbox: &Outbox) -> Result<()> {
    while outbox.holds_readings()? {
        sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// Reporting as commands have set it, and as they will.
fn follow(mut controls: watch::Receiver<Controls>) -> Reporting {
    let reporting = Reporting::default();
    let mut reads_asked = controls.borrow().reads_asked;
    let mut obey = {
        let reporting = reporting.clone();
        move |state: Controls| {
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
