//! From an authentic record to its ack: check the meter, make the data durable, pick what goes down.

use gridseal_api::time;
use gridseal_api::v1::Delivery;
use gridseal_api::v1::delivery::Content;
use gridseal_link::mailbox;
use gridseal_protocol::Purpose;
use gridseal_protocol::payload::{DownMessage, UpMessage};
use gridseal_protocol::station::{Downlink, Record, SessionInfo};
use gridseal_runtime::directory::Served;

use super::Meters;
use crate::metrics;

/// The tag of a message that is not a command. Command numbers are above it.
const NOT_A_COMMAND: u64 = 0;

/// A message for a meter with its tag, and whether others wait behind it.
type Pick = (Option<(u64, DownMessage)>, bool);

impl Meters {
    pub(super) async fn answer_record(&self, mut record: Record) -> Result<Vec<u8>, &'static str> {
        let session = record.session;
        let meter = match self.accept(&mut record).await {
            Ok(meter) => meter,
            Err(reason) => {
                self.engine.lock().abandon(record.ticket);
                return Err(reason);
            }
        };
        metrics::record();
        if record.promoted {
            tracing::debug!(meter = meter.name, suite = %session.suite, "authenticated");
            metrics::handshake(session.suite, "authenticated");
        }
        let (message, more) = if record.downlink_busy {
            (None, true)
        } else {
            self.pick(&meter, &session)
        };
        let downlink = Downlink {
            message: message.as_ref().map(|(tag, message)| (*tag, message)),
            more,
        };
        self.engine
            .lock()
            .acknowledge(record.ticket, downlink, self.now())
            .map_err(|refusal| refusal.name())
    }

    /// The directory is asked for every record, so no session outlives a revocation, not even a restored one.
    async fn accept(&self, record: &mut Record) -> Result<Served, &'static str> {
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

        let delivered = record
            .delivered
            .filter(|tag| *tag != NOT_A_COMMAND)
            .map(Content::CommandDelivered);
        let data = record
            .carries_data()
            .then(|| Content::Payload(std::mem::take(&mut record.payload)));
        let has_data = data.is_some();
        let delivery = |content| Delivery {
            meter: meter.name.clone(),
            received_at: time::now(),
            content: Some(content),
        };
        let deliveries: Vec<_> = delivered.into_iter().chain(data).map(delivery).collect();
        if !deliveries.is_empty() {
            let stored = self.collector.store(deliveries).await;
            // With the outbox full, a poll still gets its answer; the note of a command's delivery can be spared.
            if has_data {
                stored?;
            }
        }
        if let Some(UpMessage::Relay(request)) = record.message.take() {
            self.relays.start(node, session.handle, request);
        }
        Ok(meter)
    }

    fn pick(&self, meter: &Served, session: &SessionInfo) -> Pick {
        let node = &self.station.node;
        if let Some(answer) = self.relays.take_answer(session.handle) {
            return (Some((NOT_A_COMMAND, DownMessage::Relay(answer))), true);
        }
        // A moved meter would refuse its new provider's commands until it knows of the move.
        if !meter.moving && !session.in_grace {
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
