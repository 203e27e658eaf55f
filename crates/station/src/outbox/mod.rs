//! Where deliveries wait on disk until the service above has stored them.
//!
//! For each service above and each [`Priority`] there is a queue of what waits to be sent, and a
//! place for what that service has refused. Each has a budget of its own. A gateway's upstream and
//! standby share theirs.

mod budget;
mod set_aside;
mod shared;
mod waiting;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap};

use gridseal_api::Result;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery};
use gridseal_protocol::payload::{self, Item};
use gridseal_protocol::seal::Sealed;
use gridseal_store::Txn;
use parking_lot::Mutex;
use prost::Message;

use self::budget::Budget;
pub(crate) use self::set_aside::{SetAside, SetAsideEntry};
pub(crate) use self::waiting::Waiting;

/// Deliveries are stored in entries of up to this size, which sled keeps in its log.
const ENTRY_BYTES: usize = 4000;
/// Urgent deliveries get this fraction of the limit for readings, on top of it.
const URGENT_FRACTION: u64 = 16;
const MIN_URGENT_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    /// Alarms, and news of commands.
    Urgent,
    /// Readings, and whatever this release cannot read.
    Bulk,
}

impl Priority {
    /// In the order in which they are sent.
    pub(crate) const ALL: [Self; 2] = [Self::Urgent, Self::Bulk];

    /// A payload with a reading in it is never urgent, since it could overtake the value that it corrects.
    pub(crate) fn of(delivery: &Delivery) -> Self {
        let is_urgent = |item: &Item| matches!(item, Item::Alarm(_) | Item::CommandResult(_));
        match &delivery.content {
            Some(Content::Payload(bytes)) => {
                let goes_first = match Sealed::in_payload(bytes) {
                    Some(sealed) => sealed.head.is_urgent,
                    None => payload::decode(bytes).is_ok_and(|items| items.iter().all(is_urgent)),
                };
                if goes_first { Self::Urgent } else { Self::Bulk }
            }
            _ => Self::Urgent,
        }
    }
}

/// What a station holds of one priority for one service above.
#[derive(Clone)]
pub(crate) struct Queues {
    pub(crate) waiting: Waiting,
    pub(crate) set_aside: SetAside,
}

impl Queues {
    fn new(upstream: &str, priority: Priority) -> Self {
        Self {
            waiting: Waiting::new(upstream, priority),
            set_aside: SetAside::new(upstream, priority),
        }
    }
}

/// Decides what there is room for.
pub(crate) struct Outbox {
    bulk_limit: u64,
    /// The name of the queues that serve every service above, if they share them.
    shared: Option<String>,
    budgets: Mutex<BTreeMap<(String, Priority), Budget>>,
}

impl Outbox {
    pub(crate) fn new(bulk_limit: u64) -> Self {
        Self {
            bulk_limit,
            shared: None,
            budgets: Mutex::default(),
        }
    }

    /// Where the deliveries for `upstream` are.
    pub(crate) fn queues(&self, upstream: &str, priority: Priority) -> Queues {
        Queues::new(self.shared.as_deref().unwrap_or(upstream), priority)
    }

    /// Runs `fill`, and stores what it has added.
    pub(crate) fn add<T>(
        &self,
        txn: &mut Txn,
        trace_parent: &str,
        fill: impl FnOnce(&mut Txn, &mut Additions) -> Result<T>,
    ) -> Result<T> {
        let mut additions = Additions {
            bulk_limit: self.bulk_limit,
            shared: self.shared.as_deref(),
            budgets: &mut self.budgets.lock(),
            added: BTreeMap::new(),
        };
        let outcome = fill(txn, &mut additions)?;
        for added in additions.added.into_values() {
            let waiting = added.queues.waiting;
            waiting.push(txn, added.deliveries, trace_parent)?;
        }
        Ok(outcome)
    }
}

/// What one transaction adds to the outbox.
pub(crate) struct Additions<'a> {
    bulk_limit: u64,
    shared: Option<&'a str>,
    budgets: &'a mut BTreeMap<(String, Priority), Budget>,
    added: BTreeMap<(String, Priority), Added>,
}

struct Added {
    queues: Queues,
    deliveries: Vec<Delivery>,
    /// With `deliveries`.
    waiting_bytes: u64,
    set_aside_bytes: u64,
    /// Whether a meter has data set aside, for those that have been looked up.
    refused_above: HashMap<String, bool>,
}

impl Added {
    fn is_refused_above(&mut self, txn: &Txn, meter: &str) -> Result<bool> {
        if self.set_aside_bytes == 0 {
            return Ok(false);
        }
        if let Some(known) = self.refused_above.get(meter) {
            return Ok(*known);
        }
        let found = self.queues.set_aside.holds_meter(txn, meter)?;
        self.refused_above.insert(meter.to_owned(), found);
        Ok(found)
    }
}

impl Additions<'_> {
    /// Queues `delivery` for `upstream` if there is room, and says whether there was.
    pub(crate) fn offer(&mut self, txn: &Txn, upstream: &str, delivery: &Delivery) -> Result<bool> {
        let priority = Priority::of(delivery);
        let upstream = self.shared.unwrap_or(upstream);
        let key = (upstream.to_owned(), priority);
        let limit = match priority {
            Priority::Urgent => (self.bulk_limit / URGENT_FRACTION).max(MIN_URGENT_BYTES),
            Priority::Bulk => self.bulk_limit,
        };
        let budget = self.budgets.entry(key.clone());
        let budget = budget.or_insert_with(|| Budget::new(limit));
        let added = match self.added.entry(key) {
            Entry::Occupied(added) => added.into_mut(),
            Entry::Vacant(place) => {
                let queues = Queues::new(upstream, priority);
                place.insert(Added {
                    waiting_bytes: queues.waiting.bytes(txn)?,
                    set_aside_bytes: queues.set_aside.bytes(txn)?,
                    deliveries: Vec::new(),
                    refused_above: HashMap::new(),
                    queues,
                })
            }
        };
        let request = budget::Request {
            meter: &delivery.meter,
            bytes: delivery.encoded_len() as u64,
            is_refused_above: added.is_refused_above(txn, &delivery.meter)?,
        };
        let has_room = budget.grant(&request, added.waiting_bytes, added.set_aside_bytes);
        if has_room {
            added.waiting_bytes += request.bytes;
            added.deliveries.push(delivery.clone());
        }
        Ok(has_room)
    }
}

/// Cuts `deliveries` into entries, in order.
fn into_entries(deliveries: Vec<Delivery>, trace_parent: &str) -> Vec<Batch> {
    let (mut entries, mut bytes) = (Vec::<Batch>::new(), 0);
    for delivery in deliveries {
        let length = delivery.encoded_len();
        match entries.last_mut() {
            Some(entry) if bytes + length <= ENTRY_BYTES => {
                entry.deliveries.push(delivery);
                bytes += length;
            }
            _ => {
                entries.push(Batch {
                    deliveries: vec![delivery],
                    trace_parent: trace_parent.to_owned(),
                    ..Default::default()
                });
                bytes = length;
            }
        }
    }
    entries
}
