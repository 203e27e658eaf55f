//! The real station engine, with a provider and the registry right behind it.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use gridseal_protocol::command::{Body, Command, SignedCommand};
use gridseal_protocol::curve::Portable;
use gridseal_protocol::payload::{self, AlarmKind, DownMessage, Item, Outcome, UpMessage};
use gridseal_protocol::seal::{Receipt, Sealed, SeriesKey, Tally};
use gridseal_protocol::station::{Downlink, Extras, Limits, Received, Record, Station};
use gridseal_protocol::{Credential, Entity, Now, Purpose, Suite};
use rand::rngs::ChaCha8Rng;

use crate::registry::{Registry, SERIES};

pub(crate) struct Services {
    pub(crate) registry: Registry,
    /// Values by time.
    pub(crate) readings: BTreeMap<u32, u64>,
    pub(crate) alarms: BTreeSet<(AlarmKind, u32)>,
    /// By the command's number.
    pub(crate) results: BTreeMap<u64, Outcome>,
    /// The station offers the first until it has the result.
    pub(crate) commands: VecDeque<SignedCommand>,
    pub(crate) withholds_receipts: bool,
    station: Station<Portable>,
    relay_answer: Option<Vec<u8>>,
    signer: Credential,
    /// One for each of the meter's certificates.
    keys: Vec<SeriesKey>,
    /// Contents by number.
    items: BTreeMap<u32, Vec<u8>>,
    receipt: Receipt,
    owed_receipt: Option<Vec<u8>>,
}

impl Services {
    pub(crate) fn new(suite: Suite, seed: u64) -> Self {
        let mut registry = Registry::new(suite, seed);
        Self {
            readings: BTreeMap::new(),
            alarms: BTreeSet::new(),
            results: BTreeMap::new(),
            commands: VecDeque::new(),
            withholds_receipts: false,
            station: Station::new(registry.station_keys(), Limits::default()),
            relay_answer: None,
            signer: registry.certify(Entity::Provider, Purpose::Command),
            keys: Vec::new(),
            items: BTreeMap::new(),
            receipt: Receipt {
                counter: 0,
                tally: Tally::default(),
            },
            owed_receipt: None,
            registry,
        }
    }

    /// Sends a load limit of as many watts as the command's number, by which the board can tell it.
    pub(crate) fn command(&mut self) {
        let number = (self.results.len() + self.commands.len() + 1) as u64;
        let command = Command {
            meter: self.registry.certified[0].certificate().serial(),
            number,
            expires: u64::MAX,
            body: Body::SetLoadLimit(number as u32),
        };
        (self.commands).push_back(SignedCommand::sign(&self.signer, &command).unwrap());
    }

    pub(crate) fn answer(
        &mut self,
        frame: &[u8],
        now: Now,
        rng: &mut ChaCha8Rng,
    ) -> Option<Vec<u8>> {
        match self.station.receive(frame, now).ok()? {
            Received::Resend(frame) => Some(frame),
            Received::Time(job) => job.run(now, rng).ok(),
            Received::Handshake(job) => {
                let directory = self.registry.directory();
                let done = job.run(|_| Some(&directory), now, rng);
                self.station.admit(done.ok()?, now).ok()
            }
            Received::Record(record) => self.acknowledge(record, now),
        }
    }

    fn acknowledge(&mut self, record: Record, now: Now) -> Option<Vec<u8>> {
        if record.carries_data() {
            if record.session.in_grace {
                self.station.abandon(record.ticket);
                return None;
            }
            self.take(&Sealed::in_payload(&record.payload).unwrap());
        }
        let mut message = None;
        if !record.downlink_busy {
            let command = self.commands.front().map(|it| it.as_bytes().to_vec());
            let answer = self.relay_answer.take().map(DownMessage::Relay);
            message = answer.or(command.map(DownMessage::Command));
        }
        if let Some(UpMessage::Relay(request)) = &record.message {
            self.relay_answer = Some(self.registry.answer(request, now.unix));
        }
        let has_room = message.is_none() && !record.downlink_busy;
        let receipt = self
            .owed_receipt
            .take_if(|_| has_room && !self.withholds_receipts);
        let downlink = Downlink {
            message: message.as_ref().map(|message| (1, message)),
            more: self.relay_answer.is_some() || self.commands.len() > 1,
        };
        let extras = Extras {
            receipt: receipt.as_deref(),
            poll_interval: None,
        };
        (self
            .station
            .acknowledge_with(record.ticket, downlink, extras, now))
        .ok()
    }

    /// The provider's part.
    fn take(&mut self, sealed: &Sealed) {
        let secret = &self.registry.provider_key;
        for meter in &self.registry.certified[self.keys.len()..] {
            let pair = (secret, &secret.public_key());
            self.keys.push(SeriesKey::for_provider(pair, meter, SERIES));
        }
        let mut opened = self
            .keys
            .iter()
            .map(|key| Some((key, key.open(sealed).ok()?)));
        let (key, contents) = opened.find_map(|it| it).unwrap();
        let noted = self.receipt.tally.note(sealed.head, !contents.is_empty());
        if sealed.head.asks || noted.shows_gap {
            self.receipt.counter += 1;
            self.owed_receipt = Some(key.write_receipt(&self.receipt));
        }
        if contents.is_empty() {
            return;
        } else if let Some(earlier) = self.items.insert(sealed.head.number, contents.clone()) {
            return assert_eq!(earlier, contents, "a number was used twice");
        }
        for item in payload::decode(&contents).unwrap() {
            match item {
                Item::Reading(reading) => {
                    let earlier = self.readings.insert(reading.time, reading.value);
                    assert_eq!(earlier, None, "a reading was numbered twice");
                }
                Item::Alarm(alarm) => drop(self.alarms.insert((alarm.kind, alarm.time))),
                Item::CommandResult(result) => {
                    self.commands.retain(|it| it.number() != result.number);
                    let first = self.results.entry(result.number).or_insert(result.outcome);
                    assert_eq!(*first, result.outcome);
                }
                _ => {}
            }
        }
    }
}
