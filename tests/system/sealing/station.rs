//! A station that the test plays, with a real gateway's keys, address and link.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use gridseal_api::time;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery, Role};
use gridseal_link::{Mailbox, Uplink, mailbox};
use gridseal_protocol::command::SignedCommand;
use gridseal_protocol::curve::Portable;
use gridseal_protocol::station::{
    self, DirectoryEntry, Downlink, Extras, Limits, MeterKey, Received, Record, StationKeys,
};
use gridseal_protocol::{Handle, Now, Purpose};
use gridseal_runtime::Node;
use gridseal_runtime::directory::{Directory, ServedMeter};
use tokio::net::UdpSocket;

use crate::support::{System, eventually, insider};

/// A payload that a meter has sent.
pub(super) struct Heard {
    pub(super) delivery: Delivery,
    /// Of the datagram that brought it.
    pub(super) frame_bytes: usize,
}

/// It serves meters only during [`Station::serving`], and never hands one a command.
pub(super) struct Station {
    node: Node,
    mailbox: Mailbox,
    link: Uplink,
    keys: Arc<StationKeys<Portable>>,
    engine: station::Station<Portable>,
    socket: UdpSocket,
    started: Instant,
    seconds_behind: u64,
    /// Whether it acknowledges payloads and passes none on.
    pub(super) withholds: bool,
    /// What it hands out in turn, for ever, in place of true receipts.
    pub(super) false_receipts: VecDeque<Vec<u8>>,
    pub(super) heard: Vec<Heard>,
    /// The true receipts that it has handed out.
    pub(super) receipts: Vec<Vec<u8>>,
}

pub(super) fn delivery(meter: &str, payload: Vec<u8>) -> Delivery {
    Delivery {
        meter: meter.into(),
        received_at: time::now(),
        content: Some(Content::Payload(payload)),
        ..Default::default()
    }
}

impl Station {
    /// Stops `gateway`, and takes its place.
    pub(super) async fn capture(system: &mut System) -> Self {
        let node = insider(system, Role::Gateway, "gateway").await;
        system.stop("gateway").await;
        let directory = Directory::follow(&node).await.unwrap();
        let (mailbox, above) = (Mailbox::open(&node), directory.service("aggregator"));
        let link = Uplink::open(&node, &directory, &mailbox, &above.unwrap()).await;

        let identity = node.identity();
        let (neighbourhood, laka) = identity.station_secrets().unwrap();
        let mut keys = StationKeys::new(neighbourhood, Some(laka));
        for credential in identity.credentials() {
            if credential.certificate().purpose() != Purpose::Link {
                keys.add(credential, u64::MAX).unwrap();
            }
        }
        let (keys, address) = (Arc::new(keys), system.cluster.address("gateway").unwrap());
        Self {
            node,
            mailbox,
            link: link.unwrap(),
            engine: station::Station::new(keys.clone(), Limits::default()),
            keys,
            socket: UdpSocket::bind(address).await.unwrap(),
            started: Instant::now(),
            seconds_behind: 0,
            withholds: false,
            false_receipts: VecDeque::new(),
            heard: Vec::new(),
            receipts: Vec::new(),
        }
    }

    /// Serves meters until `work` is done.
    pub(super) async fn serving<T>(&mut self, work: impl Future<Output = T>) -> T {
        let (mut work, mut frame) = (std::pin::pin!(work), [0; 256]);
        loop {
            let (length, meter) = tokio::select! {
                done = &mut work => return done,
                received = self.socket.recv_from(&mut frame) => received.unwrap(),
            };
            if let Some(answer) = self.answer(&frame[..length]).await {
                self.socket.send_to(&answer, meter).await.unwrap();
            }
        }
    }

    /// Returns once the aggregator has taken every one of `deliveries`.
    pub(super) async fn pass_on(&mut self, deliveries: Vec<Delivery>) {
        let batch = Batch {
            deliveries,
            ..Default::default()
        };
        assert_eq!(self.link.send(&batch).await.unwrap(), [0; 0]);
    }

    /// It also ends every session, so that each meter has to ask for the time.
    pub(super) fn set_clock(&mut self, time: u64) {
        self.seconds_behind = time::now() - time;
        self.engine = station::Station::new(self.keys.clone(), Limits::default());
    }

    /// The payloads that `meter` has sent, oldest first.
    pub(super) fn payloads_of(&self, meter: &str) -> Vec<Vec<u8>> {
        let payload = |heard: &Heard| match &heard.delivery.content {
            Some(Content::Payload(bytes)) if heard.delivery.meter == meter => Some(bytes.clone()),
            _ => None,
        };
        self.heard.iter().filter_map(payload).collect()
    }

    /// Waits for a command to come down.
    pub(super) async fn command_for(&self, meter: &str) -> SignedCommand {
        let (store, revocations) = (self.node.store(), self.node.revocations());
        let held = || store.peek(|txn| mailbox::waiting(txn, meter, revocations));
        eventually("a command comes", async || !held().unwrap().is_empty()).await;
        held().unwrap().remove(0)
    }

    fn now(&self) -> Now {
        Now {
            unix: time::now() - self.seconds_behind,
            monotonic: self.started.elapsed(),
        }
    }

    fn meter(&self, handle: Handle) -> Option<ServedMeter> {
        let found = self.node.store().peek(|txn| ServedMeter::find(txn, handle));
        found.unwrap()
    }

    async fn answer(&mut self, frame: &[u8]) -> Option<Vec<u8>> {
        let now = self.now();
        match self.engine.receive(frame, now).ok()? {
            Received::Resend(answer) => Some(answer),
            Received::Time(job) => job.run(now, &mut rand::rng()).ok(),
            Received::Handshake(job) => {
                let suite = job.suite();
                let entry = |handle| {
                    Some(DirectoryEntry {
                        suite,
                        current: MeterKey::new(self.meter(handle)?.keys().next()?, u64::MAX),
                        previous: None,
                    })
                };
                let handshake = job.run(entry, now, &mut rand::rng()).ok()?;
                self.engine.admit(handshake, now).ok()
            }
            Received::Record(record) => self.acknowledge(record, frame.len()).await,
        }
    }

    async fn acknowledge(&mut self, record: Record, frame_bytes: usize) -> Option<Vec<u8>> {
        let meter = self.meter(record.session.handle)?.name;
        if record.carries_data() {
            let delivery = delivery(&meter, record.payload.clone());
            if !self.withholds {
                self.pass_on(vec![delivery.clone()]).await;
            }
            self.heard.push(Heard {
                delivery,
                frame_bytes,
            });
        }
        let mut receipt = self.false_receipts.pop_front();
        self.false_receipts.extend(receipt.clone());
        if receipt.is_none() {
            receipt = self.mailbox.receipts.take(&meter);
            self.receipts.extend(receipt.clone());
        }
        let (nothing, now) = (Downlink::default(), self.now());
        let engine = &mut self.engine;
        let extras = Extras {
            receipt: receipt.as_deref(),
            poll_interval: None,
        };
        let ack = engine.acknowledge_with(record.ticket, nothing, extras, now);
        ack.ok()
    }
}
