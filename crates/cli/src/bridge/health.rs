//! Whether a bridge moves, and why not.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use gridseal_process::describe;
use gridseal_runtime::telemetry;

const REMINDER: Duration = Duration::from_secs(300);

/// The two sides of a bridge.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Side {
    Provider,
    Sink,
}

/// Why a side is stalled.
struct Stall {
    cause: String,
    logged_at: Instant,
}

/// Has the sides that do not work: those that are stalled, and those that are still starting.
#[derive(Clone)]
pub(super) struct Health(Arc<Mutex<BTreeMap<Side, Option<Stall>>>>);

impl Health {
    pub(super) fn new() -> Self {
        let health = Self(Arc::new(Mutex::new([(Side::Provider, None)].into())));
        let observed = health.clone();
        telemetry::gauge(
            "gridseal.bridge.stalled",
            "1 while a bridge cannot pass messages on",
            move |gauge| gauge.observe(observed.sides().values().any(Option::is_some).into(), &[]),
        );
        health
    }

    fn sides(&self) -> MutexGuard<'_, BTreeMap<Side, Option<Stall>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn is_good(&self) -> bool {
        self.sides().is_empty()
    }

    pub(super) fn note_failure(&self, side: Side, error: &anyhow::Error) {
        let (cause, mut sides) = (describe(error), self.sides());
        let is_told = |stall: &Stall| stall.cause == cause && stall.logged_at.elapsed() < REMINDER;
        let stall = sides.entry(side).or_default();
        if !stall.as_ref().is_some_and(is_told) {
            tracing::warn!("stalled, and trying again: {cause}");
            *stall = Some(Stall {
                cause,
                logged_at: Instant::now(),
            });
        }
    }

    pub(super) fn note_success(&self, side: Side) {
        let Some(Some(_)) = self.sides().remove(&side) else {
            return;
        };
        match side {
            Side::Provider => tracing::info!("reading from the provider again"),
            Side::Sink => tracing::info!("delivering again"),
        }
    }
}
