//! What the meter has yet to deliver. Entries are payloads, so each is valid and fits a frame.
//!
//! [`Engine`](crate::Engine) has methods for all of this. These functions are for a host that fills
//! the outbox in transactions of its own, and then calls [`outbox_changed`](crate::Engine::outbox_changed).

use alloc::vec::Vec;

use gridseal_delivery::Priority;
use gridseal_protocol::payload::{Alarm, CommandResult, Contents, Item, Uplink};
use gridseal_protocol::reading::{Origin, Reading};

use crate::journal::{Journal, Progress};
use crate::{Limits, Result, Tables, queue};

/// More than the readings of one telegram take.
const MAX_ROUTINE_PAYLOADS: usize = 4;

/// How far delivery has got. That is stored along with the next readings, which saves a commit. After
/// a crash some payloads are sent again, and stored once. So marks that are out of date do no harm.
#[derive(Clone, Default)]
pub struct Marks {
    /// By [`Priority`], the position before which all is acknowledged.
    pub(crate) delivered: [u64; 2],
    /// The same for a meter that seals, by series.
    pub(crate) progress: Vec<(u64, Progress)>,
}

/// What is not known to have arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Backlog {
    /// How many payloads no station has acknowledged.
    pub payloads: u64,
    /// How many items of the present series no receipt has confirmed, if the journal has one.
    pub unconfirmed: Option<u32>,
}

/// The payloads that hold `readings`.
pub fn pack(readings: &[(Reading, Origin)]) -> Result<Vec<Vec<u8>>> {
    let (mut payloads, mut rest) = (Vec::new(), readings);
    while !rest.is_empty() {
        let mut uplink = Uplink::new();
        rest = &rest[uplink.push_with_origins(rest)?..];
        payloads.push(uplink.as_bytes().to_vec());
    }
    Ok(payloads)
}

/// The readings that were given to [`pack`].
pub fn unpack(payloads: &[Vec<u8>]) -> Vec<(Reading, Origin)> {
    let items = payloads
        .iter()
        .flat_map(|payload| Contents::of(payload).items);
    items.filter_map(as_reading).collect()
}

pub(crate) fn as_reading((item, origin): (Item, Origin)) -> Option<(Reading, Origin)> {
    match item {
        Item::Reading(reading) => Some((reading, origin)),
        _ => None,
    }
}

/// Whether they are one report, and no backlog.
pub fn is_routine(payloads: &[Vec<u8>]) -> bool {
    payloads.len() <= MAX_ROUTINE_PAYLOADS
}

/// Adds the `payloads` of some readings unless the outbox is full, and says whether it did.
pub fn add_readings(
    tables: &mut dyn Tables,
    payloads: &[Vec<u8>],
    marks: &Marks,
    limits: Limits,
) -> Result<bool> {
    let delivered = marks.delivered[Priority::Bulk as usize];
    queue::forget_before(tables, Priority::Bulk, delivered)?;
    let waiting = queue::extent(tables, Priority::Bulk)?;
    if waiting.bytes >= limits.outbox_bytes {
        return Ok(false);
    }
    // A report that can leave at once is numbered at once, which saves a commit.
    let mut journal = Journal::load(tables, marks, limits)?;
    if is_routine(payloads) && waiting.is_empty() && journal.wants_readings(tables)? {
        journal.add_bulk(tables, payloads)?;
        journal.save(tables)?;
    } else {
        push_readings(tables, payloads)?;
    }
    Ok(true)
}

/// Adds the `payloads` of some readings, however much waits already.
pub fn push_readings(tables: &mut dyn Tables, payloads: &[Vec<u8>]) -> Result<()> {
    (payloads.iter()).try_for_each(|payload| queue::push(tables, Priority::Bulk, payload))
}

pub fn add_alarm(tables: &mut dyn Tables, alarm: &Alarm) -> Result<()> {
    push_urgent(tables, |uplink| uplink.push_alarm(alarm))
}

pub(crate) fn add_result(tables: &mut dyn Tables, result: &CommandResult) -> Result<()> {
    push_urgent(tables, |uplink| uplink.push_result(result))
}

fn push_urgent(tables: &mut dyn Tables, fill: impl FnOnce(&mut Uplink) -> bool) -> Result<()> {
    let mut uplink = Uplink::new();
    let fitted = fill(&mut uplink);
    debug_assert!(fitted, "an empty payload has room for any one item");
    queue::push(tables, Priority::Urgent, uplink.as_bytes())
}

/// How many payloads are not acknowledged yet. All that the journal has numbered count as bulk.
pub fn waiting(tables: &mut dyn Tables, priority: Priority, marks: &Marks) -> Result<u64> {
    let stored = queue::extent(tables, priority)?;
    let first = stored.head.max(marks.delivered[priority as usize]);
    let numbered = match priority {
        Priority::Urgent => 0,
        Priority::Bulk => Journal::view(tables, marks)?.unsent(),
    };
    Ok(stored.tail.saturating_sub(first) + numbered)
}

pub fn backlog(tables: &mut dyn Tables, marks: &Marks) -> Result<Backlog> {
    let present = Journal::view(tables, marks)?.volumes.pop();
    Ok(Backlog {
        payloads: waiting(tables, Priority::Urgent, marks)?
            + waiting(tables, Priority::Bulk, marks)?,
        unconfirmed: present.map(|volume| volume.next.saturating_sub(volume.progress.confirmed)),
    })
}
