//! What the courier is given to deliver: the outbox as it is, or sealed once the profile says so.

use alloc::vec::Vec;
use core::time::Duration;

use gridseal_delivery::Priority;
use gridseal_protocol::Credential;

use crate::drain::Drain;
use crate::event::Events;
use crate::sealer::{News, Sealer};
use crate::{Config, Enrolment, Marks, Result, Storage};

pub(crate) enum Outgoing {
    /// By [`Priority`].
    Unsealed([Drain; 2]),
    Sealed(Sealer),
}

impl Outgoing {
    pub(crate) fn open(
        storage: &mut impl Storage,
        enrolment: &Enrolment,
        credential: &Credential,
        config: &Config,
    ) -> Result<Self> {
        let unsealed = || Self::Unsealed(Priority::ALL.map(Drain::new));
        let sealer = Sealer::open(storage, &enrolment.profile.series, credential, config)?;
        Ok(sealer.map_or_else(unsealed, Self::Sealed))
    }

    pub(crate) fn sealer(&mut self) -> Option<&mut Sealer> {
        match self {
            Self::Unsealed(_) => None,
            Self::Sealed(sealer) => Some(sealer),
        }
    }

    pub(crate) fn marks(&self) -> Marks {
        match self {
            Self::Unsealed([urgent, bulk]) => Marks {
                delivered: [urgent.position, bulk.position],
                ..Marks::default()
            },
            Self::Sealed(sealer) => sealer.marks(),
        }
    }

    /// Does the writing that must come before [`Outgoing::oldest`].
    pub(crate) fn prepare(
        &mut self,
        storage: &mut impl Storage,
        batch: usize,
        now: Duration,
    ) -> Result<()> {
        match self {
            Self::Unsealed(drains) => drains
                .iter()
                .try_for_each(|it| it.tidy(storage, batch, now)),
            Self::Sealed(sealer) => sealer.prepare(storage),
        }
    }

    pub(crate) fn oldest(
        &mut self,
        storage: &mut impl Storage,
        priority: Priority,
        now: Duration,
    ) -> Result<Option<Vec<u8>>> {
        match self {
            Self::Unsealed(drains) => storage.read(|it| drains[priority as usize].oldest(it)),
            Self::Sealed(sealer) => sealer.oldest(priority, now),
        }
    }

    /// Notes that the last payload is acknowledged.
    pub(crate) fn delivered(
        &mut self,
        priority: Priority,
        now: Duration,
        events: &mut Events,
    ) -> News {
        match self {
            Self::Unsealed(drains) => News {
                readings: drains[priority as usize].delivered(now),
                ..News::default()
            },
            Self::Sealed(sealer) => sealer.delivered(priority, now, events),
        }
    }

    pub(crate) fn is_empty(
        &mut self,
        storage: &mut impl Storage,
        priority: Priority,
    ) -> Result<bool> {
        storage.read(|tables| match self {
            Self::Unsealed(drains) => drains[priority as usize].is_empty(tables),
            Self::Sealed(sealer) => sealer.is_empty(tables, priority),
        })
    }

    /// Stores how far it has got.
    pub(crate) fn close(&self, storage: &mut impl Storage) -> Result<()> {
        match self {
            Self::Unsealed(drains) => drains
                .iter()
                .try_for_each(|it| it.forget_delivered(storage)),
            Self::Sealed(sealer) => sealer.close(storage),
        }
    }
}
