//! What the courier is given to deliver: the outbox as it is, or sealed once the profile says so.

use std::time::Duration;

use anyhow::Result;
use gridseal_delivery::Priority;

use super::Settings;
use super::drain::Drain;
use super::sealer::{News, Sealer};
use crate::enrolment::Enrolment;
use crate::outbox::Outbox;

pub(super) enum Outgoing {
    /// By [`Priority`].
    Unsealed([Drain; 2]),
    Sealed(Sealer),
}

impl Outgoing {
    pub(super) async fn open(
        outbox: &Outbox,
        enrolment: &Enrolment,
        settings: &Settings,
    ) -> Result<Self> {
        let drains = || Priority::ALL.map(|priority| Drain::new(outbox, priority));
        let sealer = Sealer::open(outbox, enrolment, settings).await?;
        Ok(sealer.map_or_else(|| Self::Unsealed(drains()), Self::Sealed))
    }

    /// Whether it is still what `enrolment` calls for.
    pub(super) fn fits(&self, enrolment: &Enrolment) -> bool {
        match self {
            Self::Unsealed(_) => !enrolment.seals(),
            Self::Sealed(sealer) => sealer.fits(enrolment),
        }
    }

    pub(super) fn sealer(&mut self) -> Option<&mut Sealer> {
        match self {
            Self::Unsealed(_) => None,
            Self::Sealed(sealer) => Some(sealer),
        }
    }

    /// Does the writing that [`Outgoing::oldest`] cannot wait for.
    pub(super) async fn prepare(&mut self) -> Result<()> {
        match self {
            Self::Unsealed([urgent, bulk]) => urgent.tidy().await.and(bulk.tidy().await),
            Self::Sealed(sealer) => sealer.prepare().await,
        }
    }

    pub(super) fn oldest(&mut self, priority: Priority, now: Duration) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Unsealed(drains) => drains[priority as usize].oldest(),
            Self::Sealed(sealer) => sealer.oldest(priority, now),
        }
    }

    /// Notes that the last payload is acknowledged.
    pub(super) fn delivered(&mut self, priority: Priority, now: Duration) -> News {
        match self {
            Self::Unsealed(drains) => News {
                readings: drains[priority as usize].delivered(),
                ..News::default()
            },
            Self::Sealed(sealer) => sealer.delivered(priority, now),
        }
    }

    pub(super) fn is_empty(&self, priority: Priority) -> Result<bool> {
        match self {
            Self::Unsealed(drains) => drains[priority as usize].is_empty(),
            Self::Sealed(sealer) => sealer.is_empty(priority),
        }
    }

    /// Stores how far it has got.
    pub(super) async fn close(&mut self) -> Result<()> {
        match self {
            Self::Unsealed([urgent, bulk]) => {
                (urgent.forget_delivered().await).and(bulk.forget_delivered().await)
            }
            Self::Sealed(sealer) => sealer.close().await,
        }
    }
}
