//! The C interface. Doc comments on public items go into `include/gridseal.h`.

#![no_std]
#![deny(unsafe_op_in_unsafe_fn)]
// The header opens with the rules for every pointer.
#![allow(clippy::missing_safety_doc)]

extern crate alloc;

mod board;
mod fatal;
mod outcome;
mod reading;
mod settings;
mod status;

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::cell::RefCell;

use gridseal_device::Device;
use gridseal_heap::Heap;
use gridseal_protocol::payload::AlarmKind;

pub use self::board::{Board, Command};
use self::board::{Chip, Peripherals};
pub use self::fatal::Fatal;
pub use self::outcome::{gridseal_describe, Outcome};
pub use self::reading::{AlarmCode, QualityCode, QuantityCode, Reading};
pub use self::settings::Settings;
pub use self::status::Status;

/// The longest frame, in bytes.
pub const GRIDSEAL_MAX_FRAME: usize = 116;
/// The most readings that gridseal_record takes at once.
pub const GRIDSEAL_MAX_READINGS: usize = 16;
/// The smallest heap that gridseal_start takes, in bytes. A meter with a standby should have 24576.
pub const GRIDSEAL_MIN_HEAP: usize = 18432;

const _: () = assert!(GRIDSEAL_MAX_FRAME == gridseal_protocol::frame::MAX_FRAME);
const _: () = assert!(GRIDSEAL_MAX_READINGS == gridseal_device::MAX_READINGS);

type Meter = Device<Chip, Peripherals>;

struct Slot(RefCell<Option<Box<Meter>>>);

// SAFETY: the header forbids calls from two contexts at once.
unsafe impl Sync for Slot {}

static METER: Slot = Slot(RefCell::new(None));

#[global_allocator]
// SAFETY: as for `Slot`.
static HEAP: Heap = unsafe { Heap::empty(|| Fatal::OutOfMemory.halt()) };

/// A callback that calls in again finds the slot taken.
fn with_slot(work: impl FnOnce(&mut Option<Box<Meter>>) -> Result<(), Outcome>) -> Outcome {
    match METER.0.try_borrow_mut() {
        Ok(mut slot) => work(&mut slot).err().unwrap_or(Outcome::Ok),
        Err(_) => Outcome::OutOfTurn,
    }
}

fn with_meter(work: impl FnOnce(&mut Meter) -> Result<(), Outcome>) -> Outcome {
    with_slot(|slot| work(slot.as_mut().ok_or(Outcome::OutOfTurn)?))
}

/// Starts the meter from what is in its flash. On blank flash, it waits to be provisioned over the cable.
/// `board` and `settings` are copied. After a failure the heap is the caller's again, and it may try again.
#[no_mangle]
#[must_use]
pub unsafe extern "C" fn gridseal_start(
    board: Option<&Board>,
    settings: Option<&Settings>,
    heap: *mut u8,
    heap_size: usize,
) -> Outcome {
    with_slot(|slot| {
        if slot.is_some() {
            return Err(Outcome::OutOfTurn);
        }
        if heap.is_null() || heap_size < GRIDSEAL_MIN_HEAP {
            return Err(Outcome::Invalid);
        }
        let settings = settings.and_then(Settings::check).ok_or(Outcome::Invalid)?;
        let (chip, peripherals) = board.and_then(Board::split).ok_or(Outcome::Invalid)?;
        // SAFETY: the caller gives these bytes up, and without a meter no block is in use.
        unsafe { HEAP.give(heap, heap_size) };
        *slot = Some(Box::new(Device::open(chip, peripherals, settings)?));
        Ok(())
    })
}

/// Does all that is due: the cable, the radio and commands. Call it again after at most `*sleep_ms`, as
/// soon as the radio or the cable has something, and after gridseal_record or gridseal_raise. Go on
/// calling it after any failure but GRIDSEAL_RESULT_FLASH.
/// A call that makes a handshake or a renewal can compute for seconds.
#[no_mangle]
#[must_use]
pub extern "C" fn gridseal_poll(sleep_ms: Option<&mut u32>) -> Outcome {
    with_meter(|meter| {
        let sleep_ms = sleep_ms.ok_or(Outcome::Invalid)?;
        let polled = meter.poll();
        let deadline = meter.deadline();
        *sleep_ms = deadline.map_or(u32::MAX, |due| meter.board().milliseconds_until(due));
        Ok(polled?)
    })
}

/// Stores up to GRIDSEAL_MAX_READINGS for delivery. After GRIDSEAL_RESULT_OK they are all in flash, and
/// no power cut loses them. After GRIDSEAL_RESULT_FULL or a cut, offer them again: a repeat counts once.
#[no_mangle]
#[must_use]
pub unsafe extern "C" fn gridseal_record(readings: *const Reading, count: usize) -> Outcome {
    with_meter(|meter| {
        if readings.is_null() || count > GRIDSEAL_MAX_READINGS {
            return Err(Outcome::Invalid);
        }
        // SAFETY: the caller lends `count` readings, in which any bits are a valid value.
        let readings = unsafe { core::slice::from_raw_parts(readings, count) };
        let checked: Option<Vec<_>> = readings.iter().map(Reading::check).collect();
        Ok(meter.record(&checked.ok_or(Outcome::Invalid)?)?)
    })
}

/// Stores an alarm, which goes ahead of any readings. `kind` is a gridseal_alarm, or a number of your own.
#[no_mangle]
#[must_use]
pub extern "C" fn gridseal_raise(kind: u8) -> Outcome {
    with_meter(|meter| Ok(meter.raise(AlarmKind(kind))?))
}

/// Fills in `*status`.
#[no_mangle]
#[must_use]
pub unsafe extern "C" fn gridseal_get_status(status: *mut Status) -> Outcome {
    with_meter(|meter| {
        if status.is_null() {
            return Err(Outcome::Invalid);
        }
        // SAFETY: the caller lends room for one, which need not be initialised.
        unsafe { status.write(Status::of(meter)) };
        Ok(())
    })
}
