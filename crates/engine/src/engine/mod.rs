//! The engine as its host sees it. `acks` is what it does with a frame.

mod acks;
#[cfg(test)]
mod tests;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::time::Duration;

use gridseal_delivery::{Courier, Priority, Standing, USES_STANDBY};
use gridseal_protocol::Now;
use gridseal_protocol::airtime::Budget;
use gridseal_protocol::command::Body;
use gridseal_protocol::meter::{Client, EARLIEST};
use gridseal_protocol::payload::Alarm;
use gridseal_protocol::reading::{Origin, Reading};
use rand_core::CryptoRng;

use crate::commands::Commands;
use crate::event::Events;
use crate::outgoing::Outgoing;
use crate::protobuf::{self, Wrapped};
use crate::registry::Registry;
use crate::supplies::Supplies;
use crate::{
    Backlog, Config, Controls, Enrolment, Error, Event, Marks, Record, Result, Room, Storage,
    ledgers, outbox, standby,
};

/// An enrolled meter.
///
/// In a [`Now`], a host with no calendar clock gives 0 as the Unix time.
pub struct Engine<S> {
    config: Config,
    courier: Box<Courier>,
    supplies: Supplies<S>,
    commands: Commands,
    standby: standby::Memory,
    /// Nothing has happened since the journal was last read, so an idle meter reads no storage.
    is_prepared: bool,
}

impl<S: Storage> Engine<S> {
    /// Goes on from where the last engine on `storage` stopped, or lost its power.
    pub fn open(mut storage: S, mut config: Config, now: Now) -> Result<Self> {
        config.limits = config.limits.at_least_one();
        config.policy.timing = config.policy.radio.slowed(config.policy.timing);
        let enrolment = Enrolment::load(&mut storage)?;
        let commands = Commands::open(&mut storage, enrolment.trust(), config.limits.results)?;
        let (standby, stay) = standby::Memory::load(&mut storage, now.unix);
        let courier = open_courier(&mut storage, &enrolment, &config, stay, now)?;
        let credential = &courier.client().profile().credential;
        Ok(Self {
            supplies: Supplies {
                outgoing: Outgoing::open(&mut storage, &enrolment, credential, &config)?,
                storage,
                registry: Registry::new(enrolment),
                events: Events::default(),
                call: None,
            },
            config,
            courier,
            commands,
            standby,
            is_prepared: false,
        })
    }

    /// Stores its progress and its session, which saves the next engine a handshake and some repeats.
    pub fn close(self, now: Now, rng: &mut impl CryptoRng) -> Result<S> {
        let is_in_trouble = self.enrolment().standby_address().is_some()
            && self.courier.standing(now) != Standing::Good;
        let Supplies {
            mut storage,
            outgoing,
            ..
        } = self.supplies;
        outgoing.close(&mut storage)?;
        if is_in_trouble {
            standby::stopped_in_trouble(self.courier.is_at_standby(), &mut storage)?;
        }
        if S::KEEPS_SESSIONS {
            let bytes = self.courier.into_client().save(rng);
            let session = protobuf::encode(&Wrapped { bytes });
            storage.save(Record::Session, Some(session.into()))?;
        }
        Ok(storage)
    }

    /// Stores all of `readings` or none. After [`Error::Full`], offer them again later.
    pub fn add_readings(&mut self, readings: &[(Reading, Origin)]) -> Result<()> {
        let (payloads, marks, limits) = (outbox::pack(readings)?, self.marks(), self.config.limits);
        self.outbox_changed();
        let were_added = self.storage().write(Room::Spare, move |tables| {
            outbox::add_readings(tables, &payloads, &marks, limits)
        })?;
        were_added.then_some(()).ok_or(Error::Full)
    }

    /// Stores an alarm, which goes ahead of any backlog.
    pub fn add_alarm(&mut self, alarm: Alarm) -> Result<()> {
        self.outbox_changed();
        (self.storage()).write(Room::Reserve, move |it| outbox::add_alarm(it, &alarm))
    }

    /// Tells it that the host has written to the [`outbox`] by itself.
    pub fn outbox_changed(&mut self) {
        self.is_prepared = false;
    }

    /// The frame to send now, if one is due, to the station that [`Courier::is_at_standby`] then names.
    /// Call it after every other call that changes anything.
    #[inline(never)]
    pub fn poll_transmit(&mut self, now: Now, rng: &mut impl CryptoRng) -> Result<Option<Vec<u8>>> {
        self.renew_seals()?;
        let Supplies {
            storage, outgoing, ..
        } = &mut self.supplies;
        // Delivered readings are deleted when their time has come, unless the meter seals.
        if !self.is_prepared || outgoing.sealer().is_none() {
            match outgoing.prepare(storage, self.config.limits.batch, now.monotonic) {
                // Only sending what it has numbered already can make room.
                Ok(()) | Err(Error::Full) => self.is_prepared = true,
                Err(error) => return Err(error),
            }
        }
        self.supplies.poll_transmit(&mut self.courier, now, rng)
    }

    #[inline(never)]
    fn renew_seals(&mut self) -> Result<()> {
        let Supplies {
            storage,
            outgoing,
            registry,
            ..
        } = &mut self.supplies;
        if registry.needs_new_seals {
            outgoing.close(storage)?;
            if outgoing.sealer().is_none() {
                storage.write(Room::Reserve, ledgers::report_again)?;
            }
            let credential = &self.courier.client().profile().credential;
            *outgoing = Outgoing::open(storage, &registry.enrolment, credential, &self.config)?;
            (registry.needs_new_seals, self.is_prepared) = (false, false);
        }
        Ok(())
    }

    /// The monotonic time by which [`Engine::poll_transmit`] must be called again.
    pub fn deadline(&self, now: Now) -> Duration {
        self.courier.deadline(now)
    }

    /// The command to carry out now. It is the provider's, and its number is durably spent: if the
    /// power fails before [`Engine::finish_command`], it is reported as failed and never given again.
    pub fn command(&self) -> Option<Body> {
        self.commands.begun()
    }

    /// Stores what the [command](Engine::command) has set, and queues its result.
    pub fn finish_command(&mut self, has_succeeded: bool, now: Now) -> Result<()> {
        self.outbox_changed();
        let time = self.time(now);
        let Supplies {
            storage, events, ..
        } = &mut self.supplies;
        self.commands.finish(has_succeeded, time, storage, events)
    }

    /// A request to take to the registry's `Relay` without the station, in place of any that is under
    /// way. There is none unless the policy says that the host can.
    pub fn take_registry_call(&mut self) -> Option<Vec<u8>> {
        self.supplies.call.take()
    }

    /// Tells it that such a call has ended, with an answer or without.
    pub fn call_ended(
        &mut self,
        answer: Option<Vec<u8>>,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<()> {
        self.courier.call_ended();
        answer.map_or(Ok(()), |answer| self.open_answer(answer, now, rng))
    }

    /// As [`Courier::set_subscribed`].
    pub fn set_subscribed(&mut self, is_subscribed: bool, now: Now, rng: &mut impl CryptoRng) {
        self.courier.set_subscribed(is_subscribed, now, rng);
    }

    /// As [`Courier::nudge`].
    pub fn nudge(&mut self, now: Now) {
        self.courier.nudge(now);
    }

    /// Before a stop, has what is unconfirmed asked about, unless the last ask is still unanswered.
    pub fn ask_about_the_rest(&mut self) {
        if let Some(sealer) = self.supplies.outgoing.sealer() {
            sealer.ask_about_the_rest();
        }
    }

    /// The oldest that has not been read. Only the latest few are kept.
    pub fn next_event(&mut self) -> Option<Event> {
        self.supplies.events.pop()
    }

    /// The Unix time: the host's, unless the station has contradicted it.
    pub fn time(&self, now: Now) -> u64 {
        self.courier.client().time(now)
    }

    /// Whether, as of the last [`Engine::poll_transmit`], there is nothing to send or to wait for.
    pub fn is_settled(&self, now: Now) -> bool {
        self.command().is_none() && self.courier.is_settled(now)
    }

    /// Whether a station has acknowledged all that is stored.
    pub fn is_all_delivered(&mut self) -> Result<bool> {
        let Supplies {
            storage, outgoing, ..
        } = &mut self.supplies;
        Ok(outgoing.is_empty(storage, Priority::Urgent)?
            && outgoing.is_empty(storage, Priority::Bulk)?)
    }

    /// Whether the station takes sealed items, and no receipt confirms them.
    pub fn are_receipts_overdue(&self) -> bool {
        matches!(&self.supplies.outgoing, Outgoing::Sealed(sealer) if sealer.is_overdue())
    }

    pub fn backlog(&mut self) -> Result<Backlog> {
        let marks = self.marks();
        (self.storage()).read(|tables| outbox::backlog(tables, &marks))
    }

    /// For a host that writes to the [`outbox`] by itself.
    pub fn marks(&self) -> Marks {
        self.supplies.outgoing.marks()
    }

    pub fn controls(&self) -> Controls {
        self.commands.controls
    }

    pub fn courier(&self) -> &Courier {
        &self.courier
    }

    /// As [`Courier::budget`].
    pub fn budget(&mut self) -> Option<&mut Budget> {
        self.courier.budget()
    }

    pub fn enrolment(&self) -> &Enrolment {
        &self.supplies.registry.enrolment
    }

    pub fn storage(&mut self) -> &mut S {
        &mut self.supplies.storage
    }
}

/// With `stay`, it begins at the standby.
#[inline(never)]
fn open_courier<S: Storage>(
    storage: &mut S,
    enrolment: &Enrolment,
    config: &Config,
    stay: Option<Duration>,
    now: Now,
) -> Result<Box<Courier>> {
    let client_for = |profile| Client::new(profile, config.policy.timing.clone());
    let (first, standby) = enrolment.client_profiles()?;
    let standby = standby.filter(|_| USES_STANDBY);
    let (mut client, mut standby) = (client_for(first)?, standby.map(client_for).transpose()?);
    if S::KEEPS_SESSIONS
        && let Some(session) = storage.load(Record::Session)?
    {
        // It is gone before the first frame, so that no key can seal twice.
        storage.save(Record::Session, None)?;
        let sealed: Wrapped = protobuf::decode(&session).unwrap_or_default();
        // It opens only for the station that it was made with.
        for client in core::iter::once(&mut client).chain(&mut standby) {
            let _ = client.restore(&sealed.bytes, now);
        }
    }
    let mut schedule = enrolment.schedule();
    // With no clock the last check may be of any age, and frequent restarts must not put off the next.
    if now.unix < EARLIEST {
        schedule.profile_checked_at = u64::MAX;
    }
    let mut courier = Box::new(Courier::new(client, config.policy.clone(), schedule, now));
    if let Some(standby) = standby {
        courier.set_standby(standby, stay, now);
    }
    Ok(courier)
}
