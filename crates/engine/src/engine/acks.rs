//! What the engine does with a frame from its station.

use alloc::vec::Vec;

use gridseal_delivery::{self as delivery, Priority, Standing};
use gridseal_protocol::payload::{Alarm, AlarmKind, DownMessage};
use gridseal_protocol::{DEFAULT_WINDOW, Now};
use rand_core::CryptoRng;

use super::Engine;
use crate::commands::{Handled, Situation};
use crate::sealer::News;
use crate::supplies::Supplies;
use crate::{Event, Result, Storage};

impl<S: Storage> Engine<S> {
    /// Takes any frame that has arrived. It fails only for a cause of the meter's own, such as its storage.
    pub fn receive(&mut self, frame: &[u8], now: Now, rng: &mut impl CryptoRng) -> Result<()> {
        match self.courier.receive(frame, now) {
            Err(error) => self.supplies.events.push(Event::Ignored(error)),
            Ok(delivery::Event::TimeLearned { step }) => {
                self.supplies.events.push(Event::TimeLearned { step });
                if step.unsigned_abs() > DEFAULT_WINDOW.into() {
                    self.add_alarm(Alarm {
                        time: self.time(now).try_into().unwrap_or(u32::MAX),
                        kind: AlarmKind::CLOCK_SET,
                    })?;
                }
            }
            Ok(delivery::Event::Connected) => {
                self.supplies.events.push(Event::Connected);
                if let Some(sealer) = self.supplies.outgoing.sealer() {
                    sealer.note_new_session();
                }
            }
            Ok(delivery::Event::Acknowledged {
                delivered,
                message,
                receipt,
            }) => {
                self.is_prepared = false;
                self.follow_up(delivered, receipt, now, rng)?;
                match message {
                    Some(DownMessage::Command(command)) => self.obey(&command, now)?,
                    Some(DownMessage::Relay(answer)) => self.open_answer(answer, now, rng)?,
                    Some(DownMessage::RefreshProfile) | None => {}
                }
            }
        }
        Ok(())
    }

    /// Acts on what an ack says of the station and of the meter's own data.
    fn follow_up(
        &mut self,
        delivered: Option<Priority>,
        receipt: Option<Vec<u8>>,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<()> {
        let Supplies {
            storage,
            outgoing,
            events,
            ..
        } = &mut self.supplies;
        let courier = &mut self.courier;
        if courier.standing(now) == Standing::Good {
            (self.standby).served(courier.is_at_standby(), now.unix, storage, events);
        }
        let news = delivered.map(|priority| outgoing.delivered(priority, now.monotonic, events));
        let news = news.unwrap_or_default();
        let readings = news.readings;
        events.push(Event::Acknowledged { readings });
        tell(courier, &news, now);
        if let (Some(receipt), Some(sealer)) = (receipt, outgoing.sealer()) {
            let news = sealer.receive(&receipt, now.monotonic, storage, events, rng)?;
            if !sealer.expects_receipt() {
                courier.stop_expecting_receipt(now);
            }
            tell(courier, &news, now);
        }
        Ok(())
    }

    #[inline(never)]
    fn obey(&mut self, command: &[u8], now: Now) -> Result<()> {
        let Supplies {
            storage,
            outgoing,
            registry,
            events,
            ..
        } = &mut self.supplies;
        let client = self.courier.client();
        let situation = Situation {
            enrolment: &registry.enrolment,
            certificate: client.profile().credential.certificate(),
            time: client.time(now),
            host_time: now.unix,
            results_wait: !outgoing.is_empty(storage, Priority::Urgent)?,
        };
        let handled = self.commands.handle(command, &situation, storage, events)?;
        if let (Handled::Unverified(refusal), Some(sealer)) = (handled, outgoing.sealer()) {
            sealer.refuse_command(&refusal);
        }
        if handled == Handled::Before {
            self.courier.note_repeated_command(now);
        }
        Ok(())
    }

    #[inline(never)]
    pub(super) fn open_answer(
        &mut self,
        answer: Vec<u8>,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<()> {
        let Supplies {
            storage,
            registry,
            events,
            ..
        } = &mut self.supplies;
        match registry.accept(answer, now.unix, storage, events, rng) {
            Ok(Some(answer)) => self.courier.profile_answered(answer, now, rng)?,
            Ok(None) => events.push(Event::StrayAnswer),
            Err(error) => events.push(Event::UnusableAnswer(error)),
        }
        Ok(())
    }
}

fn tell(courier: &mut delivery::Courier, news: &News, now: Now) {
    if news.has_asked {
        courier.expect_receipt(now);
    }
    if news.doubts_profile {
        courier.check_profile(now);
    }
    if news.doubts_station {
        courier.leave_station(now);
    }
}
