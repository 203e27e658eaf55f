//! A meter of each suite and their station.

use std::collections::BTreeSet;

use gridseal_protocol::meter::{Client, Event, Profile};
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{Downlink, Handshake, Limits, Received, Record};
use gridseal_protocol::{Handle, Now, Suite};

use super::{Air, KeyWatch, PATIENCE};
use crate::world::{World, client};

const READINGS: u8 = 20;

#[derive(Clone, Copy)]
enum To {
    Station { from: usize },
    Meter(usize),
}

/// What the station has begun and will finish at a later step.
enum Work {
    Handshake(Box<Handshake>),
    Record(Record),
}

struct Meter {
    profile: Profile,
    client: Client,
    /// Durable: how many readings have been acknowledged.
    acknowledged: u8,
    clock_unset: bool,
    /// Kept only by the faulty meter of the control.
    stale_copy: Option<Vec<u8>>,
}

struct Simulation {
    world: World,
    meters: Vec<Meter>,
    air: Air<To>,
    work: Vec<(usize, Vec<u8>, Work)>,
    watch: KeyWatch,
    stored: BTreeSet<(Handle, u8)>,
    commands: usize,
    restarts: [usize; 4],
    keeps_saved_state: bool,
}

/// Long enough for three frames, and different at every offset.
fn body(number: u8) -> Vec<u8> {
    (0..200).map(|index| number.wrapping_add(index)).collect()
}

impl Meter {
    fn now(&self, now: Now) -> Now {
        let unix = if self.clock_unset {
            now.monotonic.as_secs()
        } else {
            now.unix
        };
        Now { unix, ..now }
    }

    /// Every fifth reading goes as a message.
    fn load(&mut self) {
        match self.acknowledged {
            _ if !self.client.is_idle() => {}
            READINGS => {}
            number if number % 5 == 4 => self
                .client
                .send_message(&UpMessage::Relay(body(number)))
                .unwrap(),
            number => self.client.send(&[99, 1, number]).unwrap(),
        }
    }
}

impl Simulation {
    fn run(seed: u64, keeps_saved_state: bool) -> Self {
        let mut world = World::with(seed, Limits::default());
        let meters = Suite::ALL.map(|suite| {
            let profile = world.enrol(suite);
            Meter {
                client: client(&profile),
                profile,
                acknowledged: 0,
                clock_unset: false,
                stale_copy: None,
            }
        });
        let mut run = Self {
            world,
            meters: meters.into(),
            air: Air::new(seed),
            work: Vec::new(),
            watch: KeyWatch::default(),
            stored: BTreeSet::new(),
            commands: 0,
            restarts: [0; 4],
            keeps_saved_state,
        };
        for _ in 0..PATIENCE {
            if run
                .meters
                .iter()
                .all(|meter| meter.acknowledged == READINGS)
            {
                return run;
            }
            run.restart_something();
            run.step();
        }
        panic!("seed {seed}: a meter is locked out");
    }

    fn restart_something(&mut self) {
        if !self.air.percent(4) {
            return;
        }
        let (station, clean) = (self.air.percent(25), self.air.percent(60));
        self.restarts[2 * usize::from(station) + usize::from(clean)] += 1;
        if station {
            self.work.clear();
            return if clean {
                self.world.restart_station()
            } else {
                self.world.crash_station()
            };
        }
        let meter = &mut self.meters[self.air.sent as usize % 4];
        let (now, old) = (
            meter.now(self.world.now),
            std::mem::replace(&mut meter.client, client(&meter.profile)),
        );
        let saved = if clean {
            Some(old.save(&mut self.world.rng))
        } else {
            meter.stale_copy.take()
        };
        match &saved {
            Some(saved) => meter.client.restore(saved, now).unwrap(),
            None => meter.clock_unset = self.air.percent(30),
        }
        meter.stale_copy = saved.filter(|_| self.keeps_saved_state);
    }

    fn step(&mut self) {
        self.meters.iter_mut().for_each(Meter::load);
        if !self.work.is_empty() && self.air.percent(70) {
            let work = self
                .work
                .swap_remove(self.air.sent as usize % self.work.len());
            return self.finish(work);
        }
        let deadlines = self
            .meters
            .iter()
            .filter_map(|meter| meter.client.deadline());
        let next = deadlines.chain(self.air.next_arrival()).min().unwrap();
        self.world
            .advance(next.saturating_sub(self.world.now.monotonic));
        let now = self.world.now;
        match self.air.arrived(now.monotonic) {
            Some((To::Station { from }, frame)) => self.at_station(from, frame),
            Some((To::Meter(index), frame)) => self.at_meter(index, &frame),
            None => {
                for (from, meter) in self.meters.iter_mut().enumerate() {
                    if let Some(frame) = meter
                        .client
                        .poll_transmit(meter.now(now), &mut self.world.rng)
                    {
                        self.watch.question(&frame);
                        self.air.send(To::Station { from }, &frame, now.monotonic);
                    }
                }
            }
        }
    }

    fn at_station(&mut self, from: usize, frame: Vec<u8>) {
        let World {
            station,
            directory,
            now,
            rng,
            ..
        } = &mut self.world;
        let answer = match station.receive(&frame, *now) {
            Ok(Received::Resend(answer)) => answer,
            Ok(Received::Time(job)) => job.run(*now, rng).unwrap(),
            Ok(Received::Handshake(job)) => {
                let done = job.run(|handle| directory.get(&handle), *now, rng).unwrap();
                return self
                    .work
                    .push((from, frame, Work::Handshake(Box::new(done))));
            }
            Ok(Received::Record(record)) => {
                return self.work.push((from, frame, Work::Record(record)));
            }
            Err(_) => return,
        };
        self.reply(from, &frame, &answer);
    }

    fn finish(&mut self, (from, frame, work): (usize, Vec<u8>, Work)) {
        let World { station, now, .. } = &mut self.world;
        let answer = match work {
            Work::Handshake(done) => station.admit(*done, *now),
            Work::Record(record) if self.air.percent(5) => return station.abandon(record.ticket),
            Work::Record(record) => {
                if let Some(UpMessage::Relay(message)) = &record.message {
                    assert_eq!(*message, body(message[0]));
                    self.stored.insert((record.session.handle, message[0]));
                } else if record.carries_data() {
                    self.stored
                        .insert((record.session.handle, record.payload[2]));
                }
                // Every ack differs, so that sealing one anew would show.
                let command = DownMessage::Command(body(self.air.sent as u8));
                station.acknowledge(
                    record.ticket,
                    Downlink {
                        message: Some((0, &command)),
                        more: false,
                    },
                    *now,
                )
            }
        };
        if let Ok(answer) = answer {
            self.reply(from, &frame, &answer);
        }
    }

    fn reply(&mut self, to: usize, question: &[u8], answer: &[u8]) {
        self.watch.answer(question, answer);
        self.air
            .send(To::Meter(to), answer, self.world.now.monotonic);
    }

    fn at_meter(&mut self, index: usize, frame: &[u8]) {
        let meter = &mut self.meters[index];
        let Ok(Event::Acknowledged(ack)) = meter.client.receive(frame, meter.now(self.world.now))
        else {
            return;
        };
        if let Some(DownMessage::Command(command)) = ack.message {
            assert_eq!(command, body(command[0]));
            self.commands += 1;
        }
        if ack.complete && !self.keeps_saved_state {
            assert!(
                self.stored
                    .contains(&(meter.profile.handle, meter.acknowledged))
            );
        }
        meter.acknowledged = READINGS.min(meter.acknowledged + u8::from(ack.complete));
    }
}

#[test]
fn every_reading_arrives_and_no_key_seals_twice() {
    let mut restarts = [0; 4];
    for seed in 0..8 {
        let run = Simulation::run(seed, false);
        assert_eq!(run.watch.reuses, 0, "seed {seed}");
        assert_eq!(run.stored.len(), 4 * usize::from(READINGS), "seed {seed}");
        assert!(run.commands > 0, "seed {seed}");
        restarts = std::array::from_fn(|kind| restarts[kind] + run.restarts[kind]);
    }
    assert!(restarts.iter().all(|count| *count >= 20), "{restarts:?}");
}

#[test]
fn the_watch_catches_a_meter_that_loads_its_saved_session_twice() {
    assert!((0..20).any(|seed| Simulation::run(seed, true).watch.reuses > 0));
}
