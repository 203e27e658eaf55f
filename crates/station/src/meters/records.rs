//! From an authentic record to its ack: check the meter, make the data durable, pick what goes down.
//!
//! Records pass in groups, since many meters' records cost the disk little more than one does.

use std::ops::Range;
use std::sync::Arc;

use gridseal_api::time;
use gridseal_api::v1::Delivery;
use gridseal_api::v1::delivery::Content;
use gridseal_link::mailbox;
use gridseal_protocol::Purpose;
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{Downlink, Record, SessionInfo};
use gridseal_runtime::directory::Served;
use tokio::sync::mpsc;

use super::{Answer, Meters};
use crate::metrics;

const MAX_GROUP: usize = 2048;
/// The tag of a message that is not a command. Command numbers are above it.
const NOT_A_COMMAND: u64 = 0;

/// A message for a meter with its tag, and whether others wait behind it.
type Pick = (Option<(u64, DownMessage)>, bool);

/// A record of a meter that is served here.
struct Accepted {
    record: Record,
    answer: Answer,
    meter: Served,
    /// The positions, among its group's deliveries, of what must be on disk before the ack.
    data: Range<u32>,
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
                self.station.take_own(deliveries).await
            };
            // The next group need not wait for these acks.
            let meters = self.clone();
            tokio::spawn(async move { meters.conclude(accepted, not_taken.ok()) });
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
        };
        // With the outbox full, a poll still gets its answer; the note of a command's delivery can be spared.
        let first = deliveries.len() as u32;
        let mut data = first..first;
        let delivered = record.delivered.filter(|tag| *tag != NOT_A_COMMAND);
        deliveries.extend(delivered.map(Content::CommandDelivered).map(delivery));
        if record.carries_data() {
            deliveries.push(delivery(Content::Payload(std::mem::take(
                &mut record.payload,
            ))));
            data.end = deliveries.len() as u32;
        }
        Some(Accepted {
            record,
            answer,
            meter,
            data,
        })
    }

    /// The directory is asked for every record, so no session outlives a revocation, not even a restored one.
    fn sender_of(&self, record: &Record) -> Result<Served, &'static str> {
        let (node, session) = (&self.station.node, record.session);
        let served = node
            .store()
            .peek(|txn| Served::find(txn, session.handle))
            .map_err(|_| "store")?;
        let Some(meter) = served.filter(|_| !node.revocations().contains(session.meter_serial))
        else {
            self.engine.lock().end_sessions(session.handle);
            return Err("revoked");
        };
        if session.in_grace && record.carries_data() {
            return Err("certificate_expired");
        }
        Ok(meter)
    }

    /// `not_taken` are the positions that the outbox refused, in order, unless the commit failed.
    fn conclude(&self, group: Vec<Accepted>, not_taken: Option<Vec<u32>>) {
        let has_commands = self
            .station
            .node
            .store()
            .peek(mailbox::holds_any)
            .unwrap_or(true);
        for accepted in group {
            let mut data = accepted.data.clone();
            match &not_taken {
                None if !data.is_empty() => self.refuse(accepted.record, "store"),
                Some(positions) if data.any(|at| positions.binary_search(&at).is_ok()) => {
                    self.refuse(accepted.record, "not_taken");
                }
                _ => self.acknowledge(accepted, has_commands),
            }
        }
    }

    fn acknowledge(&self, accepted: Accepted, has_commands: bool) {
        let Accepted {
            record,
            answer,
            meter,
            ..
        } = accepted;
        let session = record.session;
        if let Some(UpMessage::Relay(request)) = record.message {
            self.relays
                .start(&self.station.node, session.handle, request);
        }
        metrics::record();
        if record.promoted {
            tracing::debug!(meter = meter.name, suite = %session.suite, "authenticated");
            metrics::handshake(session.suite, "authenticated");
        }
        let (message, more) = if record.downlink_busy {
            (None, true)
        } else {
            self.pick(&meter, &session, has_commands)
        };
        let downlink = Downlink {
            message: message.as_ref().map(|(tag, message)| (*tag, message)),
            more,
        };
        let ack = self
            .engine
            .lock()
            .acknowledge(record.ticket, downlink, self.now());
        ack.map_or_else(|refusal| metrics::refused(refusal.name()), answer);
    }

    fn pick(&self, meter: &Served, session: &SessionInfo, has_commands: bool) -> Pick {
        let node = &self.station.node;
        if let Some(answer) = self.relays.take_answer(session.handle) {
            return (Some((NOT_A_COMMAND, DownMessage::Relay(answer))), true);
        }
        // A moved meter would refuse its new provider's commands until it knows of the move.
        if has_commands && !meter.moving && !session.in_grace {
            let waiting = node
                .store()
                .peek(|txn| mailbox::waiting(txn, &meter.name, node.revocations()))
                .unwrap_or_default();
            if let Some(command) = waiting.first() {
                return (
                    Some((
                        command.number(),
                        DownMessage::Command(command.as_bytes().to_vec()),
                    )),
                    waiting.len() > 1,
                );
            }
        }
        let identity = node.identity();
        let newest = identity
            .credential(Purpose::Suite(session.suite))
            .map(|credential| credential.certificate().serial());
        let is_outdated =
            meter.moving || newest.is_ok_and(|newest| newest != session.station_serial);
        (
            is_outdated.then_some((NOT_A_COMMAND, DownMessage::RefreshProfile)),
            false,
        )
    }
}
