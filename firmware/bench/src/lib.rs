//! Runs a meter against a station in one image, and counts the meter's instructions alone.

#![no_std]

extern crate alloc;

mod world;

use core::ffi::{CStr, c_char};

use gridseal_heap::Heap;
use gridseal_protocol::meter::{Client, Timing};
use gridseal_protocol::payload::MAX_UPLINK;
use gridseal_protocol::seal::{Head, MAX_CONTENTS, SeriesKey};
use gridseal_protocol::{SecretKey, Suite};

use self::world::{NOW, Steps, World};

unsafe extern "C" {
    /// Instructions so far, which wrap.
    safe fn count_instructions() -> u32;
    fn count_report(what: *const c_char, instructions: u32);
    safe fn count_fail() -> !;
}

// SAFETY: the program has one thread and takes no interrupts.
#[global_allocator]
static HEAP: Heap = unsafe { Heap::empty(|| count_fail()) };

#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    count_fail()
}

/// Whether every exchange succeeded.
///
/// # Safety
/// `heap` must be `size` bytes that nothing else uses.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn count_all(heap: *mut u8, size: usize) -> bool {
    // SAFETY: as the caller promises.
    unsafe { HEAP.give(heap, size) };
    run().is_some()
}

fn run() -> Option<()> {
    let mut world = World::new()?;
    for (suite, what) in [
        (Suite::Peas, c"peas handshake"),
        (Suite::Laka, c"laka handshake"),
        (Suite::Salem, c"salem handshake"),
        (Suite::Ban, c"ban handshake"),
    ] {
        let mut meter = Client::new(world.enrol(suite)?, Timing::default()).ok()?;
        meter.send(&[0; MAX_UPLINK]).ok()?;
        report(what, exchange(&mut meter, &mut world)?);
        meter.has_session().then_some(())?;
        if suite == Suite::Ban {
            report(
                c"full record and its ack",
                exchange(&mut meter, &mut world)?,
            );
            meter.is_idle().then_some(())?;
            seal(&meter, &mut world.rng)?;
        }
    }
    Some(())
}

/// What it costs the meter to make its next frame and to take the answer.
fn exchange(meter: &mut Client, world: &mut World) -> Option<u32> {
    let (frame, asking) = counted(|| meter.poll_transmit(NOW, &mut world.rng));
    let answer = world.answer(&frame?)?;
    let (event, hearing) = counted(|| meter.receive(&answer, NOW));
    event.ok().map(|_| asking + hearing)
}

fn seal(meter: &Client, rng: &mut Steps) -> Option<()> {
    let provider = SecretKey::generate(rng).public_key();
    let key = SeriesKey::for_meter(&meter.profile().credential, &provider, 1);
    let head = Head {
        number: 0,
        is_urgent: false,
        asks: false,
    };
    let (sealed, instructions) = counted(|| key.seal(head, &[0; MAX_CONTENTS]));
    report(c"sealing a full item", instructions);
    sealed.ok().map(drop)
}

fn counted<T>(work: impl FnOnce() -> T) -> (T, u32) {
    let before = count_instructions();
    let outcome = core::hint::black_box(core::hint::black_box(work)());
    (outcome, count_instructions().wrapping_sub(before))
}

fn report(what: &CStr, instructions: u32) {
    // SAFETY: it only reads the text, which ends in a zero.
    unsafe { count_report(what.as_ptr(), instructions) }
}
