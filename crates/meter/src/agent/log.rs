//! The log's words for what the engine tells.

use gridseal_api::v1::Action;
use gridseal_engine::Event;
use gridseal_process::describe;
use gridseal_protocol::DEFAULT_WINDOW;
use gridseal_protocol::command::Body;
use tracing::{debug, info, warn};

use crate::storage::Cause;

pub(super) fn event(event: Event, station: &str, cause: &Cause) {
    let cause_of = |error| describe(&cause.explain(error));
    match event {
        Event::Ignored(error) => debug!(%error, "ignored a frame"),
        Event::TimeLearned { step } if step.unsigned_abs() > DEFAULT_WINDOW.into() => {
            warn!(step, "took the time from the station");
        }
        Event::TimeLearned { .. } | Event::Acknowledged { .. } => {}
        Event::Connected => debug!(station, "connected"),
        Event::ServedBy { standby: true } => warn!("reporting through the standby"),
        Event::ServedBy { standby: false } => info!("reporting through the first station again"),
        Event::StandbyNotStored(error) => {
            warn!(error = %cause.explain(error), "cannot store which station is in use");
        }
        Event::ProfileChanged { renewed, moved } => info!(renewed, moved, "refreshed the profile"),
        Event::TrustChanged { step } => info!(step, "the CA's keys have changed"),
        Event::RenewalPostponed(error) => warn!(cause = cause_of(error), "cannot renew yet"),
        Event::StrayAnswer => debug!("ignored an answer to another request"),
        Event::UnusableAnswer(error) => {
            warn!(cause = cause_of(error), "cannot use the registry's answer");
        }
        Event::UnreadableCommand => warn!("ignored a command that cannot be read"),
        Event::RefusedCommand(error) => warn!(%error, "refused a command"),
        Event::Executed(body) => info!(action = %Action::of(body).0, "executed a command"),
        Event::ControlsNotStored(body, error) => failed_command(body, &cause.explain(error)),
        Event::ReceiptsOverdue => {
            warn!("the station takes sealed items, and no receipt confirms them");
        }
        Event::RolledBack => {
            warn!("the store has gone back in time; its latest items get new numbers");
        }
        Event::Resending { items } => info!(items, "sending again what the provider lacks"),
    }
}

pub(super) fn failed_command(body: Body, error: &anyhow::Error) {
    warn!(action = %Action::of(body).0, cause = format!("{error:#}"), "a command failed");
}
