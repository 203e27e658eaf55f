//! Carries meters' sealed requests to the registry, and holds the answers until they poll.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use gridseal_api::v1::RelayRequest;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_process::describe;
use gridseal_protocol::Handle;
use gridseal_protocol::station::Record;
use parking_lot::Mutex;

use crate::Station;

const MAX_OPEN: usize = 1024;
const QUIET_BELOW: usize = 64;
/// For the registry to answer, and again for the meter to collect, unless its link is slow.
const PATIENCE: Duration = Duration::from_secs(20);

struct Relay {
    /// When an answer is dropped.
    until: Instant,
    answer: Option<Vec<u8>>,
}

#[derive(Default)]
pub(super) struct Relays(Arc<Mutex<HashMap<Handle, Relay>>>);

impl Relays {
    /// A meter has one request open at a time. It asks again if no answer comes.
    pub(super) fn start(&self, station: &Station, (record, name): (&Record, &str), frame: Vec<u8>) {
        let (handle, held) = (record.session.handle, record.patience(PATIENCE));
        let mut open = self.0.lock();
        if open.len() >= MAX_OPEN
            || open
                .get(&handle)
                .is_some_and(|relay| relay.answer.is_none())
        {
            return;
        }
        open.insert(
            handle,
            Relay {
                until: Instant::now(),
                answer: None,
            },
        );
        let (relays, caller) = (self.0.clone(), station.node.clone());
        let (doorbells, name) = (station.mailbox.doorbells.clone(), name.to_owned());
        station.node.spawn(async move {
            let call = async {
                let mut registry = EnrollmentServiceClient::new(caller.issuer_channel().await?);
                anyhow::Ok(
                    tokio::time::timeout(PATIENCE, registry.relay(RelayRequest { frame }))
                        .await??
                        .into_inner()
                        .frame,
                )
            };
            match call.await {
                Ok(answer) => {
                    let (until, answer) = (Instant::now() + held, Some(answer));
                    relays.lock().insert(handle, Relay { until, answer });
                    doorbells.ring(&name);
                }
                Err(error) => {
                    tracing::debug!(cause = describe(&error), "cannot relay a meter's request");
                    relays.lock().remove(&handle);
                }
            }
        });
    }

    /// Whether there is room for requests that can wait. A rotation concerns every meter at once,
    /// and must not swamp the registry.
    pub(super) fn is_quiet(&self) -> bool {
        self.0.lock().len() < QUIET_BELOW
    }

    pub(super) fn has_answer(&self, handle: Handle) -> bool {
        (self.0.lock().get(&handle)).is_some_and(|relay| relay.answer.is_some())
    }

    pub(super) fn take_answer(&self, handle: Handle) -> Option<Vec<u8>> {
        let mut open = self.0.lock();
        open.get(&handle)?.answer.as_ref()?;
        open.remove(&handle)?.answer
    }

    pub(super) fn sweep(&self) {
        self.0
            .lock()
            .retain(|_, relay| relay.answer.is_none() || Instant::now() < relay.until);
    }
}
