//! Providers' receipts on their way down to meters. A meter asks again for one that does not come,
//! so they are kept in memory alone, and dropped where there is no link or no room.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use gridseal_api::v1::{MeterEntry, MeterReceipt};
use gridseal_api::{Result, time};
use gridseal_protocol::seal::MAX_RECEIPT;
use gridseal_runtime::directory::METERS;
use gridseal_store::Txn;
use parking_lot::Mutex;
use tokio::sync::mpsc;

const MAX_WAITING_FOR_A_LINK: usize = 65_536;
/// A meter has more than one series only after a change of provider or of enrolment.
const MAX_HELD_FOR_A_METER: usize = 4;

#[derive(Clone, Default)]
pub struct Receipts(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// By the name of the station below.
    links: Mutex<HashMap<String, mpsc::Sender<MeterReceipt>>>,
    /// By the name of a meter that is served here: the latest of each series.
    held: Mutex<HashMap<String, VecDeque<Vec<u8>>>>,
}

impl Receipts {
    /// Sends them down the link from the station `below`.
    pub fn send(&self, below: &str, receipts: Vec<MeterReceipt>) {
        if let Some(link) = self.0.links.lock().get(below) {
            for receipt in receipts {
                let _ = link.try_send(receipt);
            }
        }
    }

    /// One that waits for a meter of this station.
    pub fn take(&self, meter: &str) -> Option<Vec<u8>> {
        let mut held = self.0.held.lock();
        let receipts = held.get_mut(meter)?;
        let oldest = receipts.pop_front();
        if receipts.is_empty() {
            held.remove(meter);
        }
        oldest
    }

    /// Whether [`Receipts::take`] would give one.
    pub fn waits_for(&self, meter: &str) -> bool {
        self.0.held.lock().contains_key(meter)
    }

    /// What is to go down a new link from `below`, which takes the place of any earlier one.
    pub(crate) fn subscribe(&self, below: &str) -> mpsc::Receiver<MeterReceipt> {
        let (sender, receiver) = mpsc::channel(MAX_WAITING_FOR_A_LINK);
        self.0.links.lock().insert(below.to_owned(), sender);
        receiver
    }

    /// Passes on, or holds, those that have come to the station `own` from `above`.
    pub(crate) fn pass_down(
        &self,
        txn: &Txn,
        (own, above): (&str, &str),
        receipts: Vec<MeterReceipt>,
    ) -> Result<()> {
        let now = time::now();
        for routed in receipts {
            let entry = txn.get(&METERS, &routed.meter)?;
            let Some(entry) = entry.filter(|entry| may_send(entry, above, &routed.receipt, now))
            else {
                continue;
            };
            let routes = entry.placements(now).flat_map(|way| way.routes());
            let hops = routes.flat_map(|route| route.windows(2));
            let mut below: Vec<_> = hops
                .filter(|hop| hop[1] == own)
                .map(|hop| &hop[0])
                .collect();
            below.sort_unstable();
            below.dedup();
            for station in below {
                if let Some(link) = self.0.links.lock().get(station) {
                    let _ = link.try_send(routed.clone());
                }
            }
            if !entry.handle.is_empty() {
                self.hold(routed);
            }
        }
        Ok(())
    }

    fn hold(&self, MeterReceipt { meter, receipt }: MeterReceipt) {
        let mut held = self.0.held.lock();
        let receipts = held.entry(meter).or_default();
        receipts.retain(|earlier| earlier.first() != receipt.first());
        if receipts.len() == MAX_HELD_FOR_A_METER {
            receipts.pop_front();
        }
        receipts.push_back(receipt);
    }
}

/// One provider must not displace another's receipts. Only aggregators know the series.
fn may_send(meter: &MeterEntry, above: &str, receipt: &[u8], now: u64) -> bool {
    let series = receipt
        .first()
        .and_then(|bits| meter.series_showing(*bits, now));
    receipt.len() <= MAX_RECEIPT
        && (meter.series.is_empty() || series.is_some_and(|series| series.provider == above))
}
