//! The meters' end of a station: the protocol engine, and the I/O that each kind of frame needs.

mod answer;
mod failures;
mod handovers;
mod keys;
mod polls;
mod records;
mod relays;
mod subscriptions;
mod workers;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use gridseal_api::time;
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::station::{self, HandshakeJob, Limits, Received, Record};
use gridseal_protocol::{Now, Purpose};
use gridseal_store::{Format, file};
use parking_lot::Mutex;
use tokio::sync::mpsc;

pub(crate) use self::answer::{Answer, Way};
use self::failures::Failures;
use self::handovers::Handovers;
use self::keys::Keys;
pub(crate) use self::polls::{Line, PollBudget};
use self::relays::Relays;
use self::workers::Workers;
use crate::Station;
use crate::metrics::{self, refused};

const SESSIONS_FILE: &str = "sessions.sealed";
const SESSIONS: Format = Format {
    kind: "station session file",
    version: 1,
};
/// Records that may wait for the disk at once.
const MAX_OPEN_RECORDS: usize = 16_384;

pub(crate) struct Meters {
    station: Arc<Station>,
    engine: Mutex<station::Station<Accelerated>>,
    keys: Mutex<Arc<Keys>>,
    started: Instant,
    workers: Workers,
    open_records: mpsc::Sender<(Record, Answer)>,
    /// Since when a group of records has been waiting for the disk, if one is.
    storing_since: Mutex<Option<Instant>>,
    relays: Relays,
    handovers: Handovers,
    failures: Failures,
    /// For UDP and gRPC together.
    poll_budget: PollBudget,
    max_subscriptions: usize,
}

impl Meters {
    pub(crate) fn start(
        station: &Arc<Station>,
        window: u32,
        poll_budget: PollBudget,
        max_subscriptions: usize,
    ) -> Result<Arc<Self>> {
        let node = &station.node;
        let (mut identities, mut withdrawn) = (node.identities(), station.directory.withdrawn());
        let keys = Keys::load(node)?;
        let (open_records, opened) = mpsc::channel(MAX_OPEN_RECORDS);
        let meters = Arc::new(Self {
            station: station.clone(),
            engine: Mutex::new(station::Station::new(
                keys.own.clone(),
                Limits {
                    window,
                    ..Limits::default()
                },
            )),
            keys: Mutex::new(keys),
            started: Instant::now(),
            workers: Workers::start()?,
            open_records,
            storing_since: Mutex::default(),
            relays: Relays::default(),
            handovers: Handovers::default(),
            failures: Failures::start(station),
            poll_budget,
            max_subscriptions,
        });
        meters.restore_sessions()?;
        node.spawn(meters.clone().answer_records(opened));

        let kept = meters.clone();
        node.spawn(async move {
            let mut seconds = tokio::time::interval(Duration::from_secs(1));
            loop {
                tokio::select! {
                    _ = seconds.tick() => kept.sweep(),
                    handle = withdrawn.recv() => drop(handle.map(|handle| kept.engine.lock().end_sessions(handle))),
                    _ = identities.changed() => match Keys::load(&kept.station.node) {
                        Ok(keys) => {
                            kept.engine.lock().set_keys(keys.own.clone());
                            *kept.keys.lock() = keys;
                        }
                        Err(error) => tracing::error!(%error, "cannot use the renewed credentials"),
                    },
                }
            }
        });
        Ok(meters)
    }

    /// Takes a frame from any transport. It never waits: what needs the disk or the curve goes elsewhere.
    pub(crate) fn receive(self: &Arc<Self>, frame: &[u8], answer: Answer) {
        let received = self.engine.lock().receive(frame, self.now());
        let meters = self.clone();
        match received {
            Err(refusal) => refused(refusal.name()),
            Ok(Received::Resend(frame)) => answer.send(frame),
            Ok(Received::Record(record)) => match self.open_records.try_reserve() {
                Ok(place) => place.send((record, answer)),
                Err(_) => self.refuse(record, "overloaded"),
            },
            Ok(Received::Handshake(job)) => self.workers.run(move || {
                meters
                    .answer_start(job)
                    .map_or_else(refused, |reply| answer.send(reply))
            }),
            Ok(Received::Time(job)) => self.workers.run(move || {
                job.run(meters.now(), &mut rand::rng())
                    .map_or_else(|refusal| refused(refusal.name()), |time| answer.send(time));
            }),
        }
    }

    fn answer_start(&self, job: HandshakeJob<Accelerated>) -> Result<Vec<u8>, &'static str> {
        let (suite, keys) = (job.suite(), self.keys.lock().clone());
        let lookup = |handle| keys.of_meter(&self.station.node, handle);
        let handshake = job
            .run(lookup, self.now(), &mut rand::rng())
            .map_err(|failure| {
                self.failures.count(failure.handle);
                metrics::handshake(suite, "refused");
                failure.refusal.name()
            })?;
        let reply = self.engine.lock().admit(handshake, self.now());
        metrics::handshake(suite, if reply.is_ok() { "answered" } else { "refused" });
        reply.map_err(|refusal| refusal.name())
    }

    pub(crate) fn live_sessions(&self) -> u64 {
        self.engine.lock().occupancy().live_sessions as u64
    }

    /// What meters on the network are told, if anything. Those that have subscribed do not poll.
    pub(crate) fn poll_interval(&self) -> Option<Duration> {
        let polling = (self.live_sessions() as usize).saturating_sub(self.subscriptions());
        self.poll_budget.interval(polling)
    }

    fn sweep(&self) {
        self.engine.lock().sweep(self.now());
        self.relays.sweep();
        self.handovers.sweep(Instant::now());
    }

    fn now(&self) -> Now {
        Now {
            unix: time::now(),
            monotonic: self.started.elapsed(),
        }
    }

    /// For a clean stop: the meters then need no new handshakes.
    pub(crate) fn save_sessions(&self) -> Result<()> {
        let (node, identity) = (&self.station.node, self.station.node.identity());
        let sealed = self.engine.lock().save(
            identity.credential(Purpose::Link)?,
            self.now(),
            &mut rand::rng(),
        );
        Ok(file::save(
            &node.store().dir().join(SESSIONS_FILE),
            SESSIONS,
            &sealed,
        )?)
    }

    /// The file is gone before the first frame, so that no key can seal twice.
    fn restore_sessions(&self) -> Result<()> {
        let node = &self.station.node;
        let Some(sealed) =
            file::load_once::<Vec<u8>>(&node.store().dir().join(SESSIONS_FILE), SESSIONS)?
        else {
            return Ok(());
        };
        // A renewal may have come between the stop and now.
        let identity = node.identity();
        let mut owners = identity
            .credentials()
            .iter()
            .filter(|credential| credential.certificate().purpose() == Purpose::Link);
        if !owners.any(|owner| {
            self.engine
                .lock()
                .restore(&sealed, owner, self.now())
                .is_ok()
        }) {
            tracing::warn!("the saved sessions do not open; meters will make new ones");
        }
        self.engine
            .lock()
            .end_sessions_where(|session| node.revocations().contains(session.meter_serial));
        Ok(())
    }
}
