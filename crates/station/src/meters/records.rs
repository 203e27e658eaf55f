//! From an authentic record to its ack: check the meter, make the data durable, pick what goes down.
//!
//! Records pass in groups, since many meters' records cost the disk little more than one does.

use std::sync::Arc;
use std::time::Instant;

use gridseal_api::time;
use gridseal_api::v1::Delivery;
use gridseal_api::v1::delivery::Content;
use gridseal_link::mailbox;
use gridseal_protocol::Purpose;
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{Downlink, Extras, Record, SessionInfo};
use gridseal_runtime::directory::ServedMeter;
use tokio::sync::mpsc;

use super::{Answer, Meters, Way, polls};
use crate::metrics;
use crate::outbox::Priority;

const MAX_GROUP: usize = 2048;
/// The tag of a message that is not a command. Command numbers are above it.
const NOT_A_COMMAND: u64 = 0;

/// A message for a meter with its tag, and whether others wait behind it.
type Pick = (Option<(u64, DownMessage)>, bool);

fn command_in(pick: &Pick) -> Option<&[u8]> {
    match &pick.0 {
        Some((_, DownMessage::Command(signed))) => Some(signed),
        _ => None,
    }
}

/// A record of a meter that is served here.
struct Accepted {
    record: Record,
    answer: Answer,
    meter: ServedMeter,
    /// The position, among its group's deliveries, of what must be on disk before the ack.
    data: Option<u32>,
    /// Its ack may use the last of a radio's airtime.
    is_urgent: bool,
}

impl Meters {
    /// Answers records until the station stops.
    pub(super) async fn answer_records(
        self: Arc<Self>,
        mut open: mpsc::Receiver<(Record, Answer)>,
    ) {
        let mut group = Vec::new();
        while open.recv_many(&mut group, MAX_GROUP).await > 0 {
            let mut deliveries = Vec::new();
            let accepted: Vec<_> = group
                .drain(..)
                .filter_map(|(record, answer)| self.accept(record, answer, &mut deliveries))
                .collect();
            let not_taken = if deliveries.is_empty() {
                Ok(Vec::new())
            } else {
                *self.storing_since.lock() = Some(Instant::now());
                let stored = self.station.admit_own(deliveries).await;
                *self.storing_since.lock() = None;
                stored
            };
            // The next group need not wait for these acks.
            let meters = self.clone();
            tokio::spawn(async move { meters.conclude(accepted, not_taken.ok()).await });
        }
    }

    /// Gives a record up, so that the meter's retransmission is taken as new.
    pub(super) fn refuse(&self, record: Record, reason: &'static str) {
        self.engine.lock().abandon(record.ticket);
        metrics::refused(reason);
    }

    /// Adds what the record brings to `deliveries`, or else refuses it.
    fn accept(
        &self,
        mut record: Record,
        answer: Answer,
        deliveries: &mut Vec<Delivery>,
    ) -> Option<Accepted> {
        let meter = match self.sender_of(&record) {
            Ok(meter) => meter,
            Err(reason) => {
                self.refuse(record, reason);
                return None;
            }
        };
        let delivery = |content| Delivery {
            meter: meter.name.clone(),
            received_at: time::now(),
            content: Some(content),
            enrolment: Some(meter.enrolment),
        };
        // With the outbox full, a poll still gets its answer; the note of a command's delivery can be spared.
        if let Some(number) = record.delivered.filter(|tag| *tag != NOT_A_COMMAND)
            && self
                .handovers
                .note(record.session.handle, number, Instant::now())
        {
            deliveries.push(delivery(Content::CommandDelivered(number)));
        }
        let data = record.carries_data().then(|| {
            let payload = std::mem::take(&mut record.payload);
            deliveries.push(delivery(Content::Payload(payload)));
            deliveries.len() as u32 - 1
        });
        let is_urgent = matches!(answer.way, Way::Serial(_))
            && data.is_some_and(|at| Priority::of(&deliveries[at as usize]) == Priority::Urgent);
        Some(Accepted {
            record,
            answer,
            meter,
            data,
            is_urgent,
        })
    }

    /// The directory is asked for every record, so no session outlives a revocation, not even a restored one.
    pub(super) fn served(&self, session: &SessionInfo) -> Result<ServedMeter, &'static str> {
        let node = &self.station.node;
        let served = node
            .store()
            .peek(|txn| ServedMeter::find(txn, session.handle))
            .map_err(|_| "store")?;
        let Some(meter) = served.filter(|_| !node.revocations().contains(session.meter_serial))
        else {
            self.engine.lock().end_sessions(session.handle);
            return Err("revoked");
        };
        Ok(meter)
    }

    fn sender_of(&self, record: &Record) -> Result<ServedMeter, &'static str> {
        let session = record.session;
        let meter = self.served(&session)?;
        // Polls are still answered, so that the meter can ask the registry where to go.
        if record.carries_data() && self.station.directory.is_self_revoked() {
            return Err("station_revoked");
        }
        if session.in_grace && record.carries_data() {
            return Err("certificate_expired");
        }
        Ok(meter)
    }

    /// `not_taken` are the positions that the outbox refused, in order, unless the commit failed.
    async fn conclude(&self, group: Vec<Accepted>, not_taken: Option<Vec<u32>>) {
        let has_commands = self
            .station
            .node
            .store()
            .peek(mailbox::holds_any)
            .unwrap_or(true);
        let mut handovers = Vec::new();
        for accepted in group {
            match (accepted.data, &not_taken) {
                (Some(_), None) => self.refuse(accepted.record, "store"),
                (Some(at), Some(positions)) if positions.binary_search(&at).is_ok() => {
                    self.refuse(accepted.record, "not_taken");
                }
                _ => match self.prepare_ack(&accepted, has_commands) {
                    pick if command_in(&pick).is_some() => handovers.push((accepted, pick)),
                    pick => self.acknowledge(accepted, pick),
                },
            }
        }
        if !handovers.is_empty() {
            self.hand_over(handovers).await;
        }
    }

    /// That a handover has begun is on disk first, so that no withdrawal is wrongly called in time.
    async fn hand_over(&self, handovers: Vec<(Accepted, Pick)>) {
        let commands: Vec<_> = (handovers.iter())
            .map(|(accepted, pick)| {
                let signed = command_in(pick).unwrap_or_default();
                (accepted.meter.name.clone(), signed.to_vec())
            })
            .collect();
        let begun = self.station.node.store().write(move |txn| {
            let each = commands.iter();
            each.map(|(meter, signed)| mailbox::begin_handover(txn, meter, signed))
                .collect::<gridseal_api::Result<Vec<_>>>()
        });
        let mut begun = begun.await.unwrap_or_default().into_iter();
        for (accepted, (message, more)) in handovers {
            let still_waits = begun.next().unwrap_or(false);
            self.acknowledge(accepted, (message.filter(|_| still_waits), more));
        }
    }

    fn prepare_ack(&self, accepted: &Accepted, has_commands: bool) -> Pick {
        let (record, meter) = (&accepted.record, &accepted.meter);
        let session = record.session;
        if let Some(UpMessage::Relay(request)) = &record.message {
            self.relays
                .start(&self.station, (record, &meter.name), request.clone());
        }
        metrics::record();
        if record.promoted {
            tracing::debug!(meter = meter.name, suite = %session.suite, "authenticated");
            metrics::handshake(session.suite, "authenticated");
        }
        if record.downlink_busy {
            (None, true)
        } else if let Some(answer) = self.relays.take_answer(session.handle) {
            (Some((NOT_A_COMMAND, DownMessage::Relay(answer))), true)
        } else {
            self.pick(meter, &session, has_commands)
        }
    }

    fn acknowledge(&self, accepted: Accepted, (message, more): Pick) {
        let Accepted {
            record,
            answer,
            meter,
            is_urgent,
            ..
        } = accepted;
        let has_room = !record.downlink_busy
            && matches!(message, None | Some((_, DownMessage::RefreshProfile)));
        let receipts = &self.station.mailbox.receipts;
        let receipt = has_room.then(|| receipts.take(&meter.name)).flatten();
        let downlink = Downlink {
            message: message.as_ref().map(|(tag, message)| (*tag, message)),
            more,
        };
        let handle = record.session.handle;
        // A meter on the radio has no stream. Any in its name was opened with an overheard record.
        if !matches!(answer.way, Way::Grpc) {
            self.station.mailbox.doorbells.remove(&meter.name);
        }
        let poll_interval = match &answer.way {
            Way::Serial(line) => line.interval_with(handle, Instant::now()),
            Way::Grpc | Way::Udp => self.poll_interval(),
        };
        let extras = Extras {
            receipt: receipt.as_deref(),
            poll_interval: poll_interval.map(polls::spread),
        };
        let ack =
            (self.engine.lock()).acknowledge_with(record.ticket, downlink, extras, self.now());
        match ack {
            Ok(ack) => answer.acknowledge(ack, handle, is_urgent),
            Err(refusal) => metrics::refused(refusal.name()),
        }
    }

    /// A command, or else a call to fetch the profile. It uses nothing up.
    pub(super) fn pick(
        &self,
        meter: &ServedMeter,
        session: &SessionInfo,
        has_commands: bool,
    ) -> Pick {
        let node = &self.station.node;
        // A moved meter would refuse its new provider's commands until it knows of the move.
        if has_commands && !meter.moving && !session.in_grace {
            let waiting = node
                .store()
                .peek(|txn| mailbox::waiting(txn, &meter.name, node.revocations()))
                .unwrap_or_default();
            let numbers: Vec<_> = waiting.iter().map(|command| command.number()).collect();
            if let Some((at, more)) =
                self.handovers
                    .choose(session.handle, &numbers, Instant::now())
            {
                let command = DownMessage::Command(waiting[at].as_bytes().to_vec());
                return (Some((numbers[at], command)), more);
            }
        }
        let identity = node.identity();
        let newest = identity
            .credential_for(Purpose::Suite(session.suite), session.meter_serial)
            .map(|credential| credential.certificate().serial());
        // A revoked station hears of no moves, so any of its meters may have one.
        let is_outdated = meter.is_outdated
            || self.station.directory.is_self_revoked()
            || meter.has_yet_to_confirm(session.meter_serial)
            || newest.is_ok_and(|newest| newest != session.station_serial)
            || (meter
                .trust_step
                .is_some_and(|step| step < identity.trust.step())
                && self.relays.is_quiet());
        (
            is_outdated.then_some((NOT_A_COMMAND, DownMessage::RefreshProfile)),
            false,
        )
    }
}
