//! The firmware's callbacks, as the traits that a device runs on.
//!
//! The callbacks are typed as safe: the firmware vouches for them when it calls `gridseal_start`,
//! and every pointer given to one here comes from a slice of the length beside it.

use core::ffi::c_void;
use core::time::Duration;

use gridseal_device::framing::{self, Decoder};
use gridseal_device::{Cable, Clock, Entropy, Fault, Flash, Geometry, Radio, Supply};
use gridseal_protocol::command::Body;
use gridseal_protocol::frame::MAX_FRAME;

use crate::Fatal;

/// What a provider can tell a meter to do. Later releases may add more.
#[repr(u8)]
pub enum Command {
    Disconnect = 1,
    Reconnect = 2,
    /// The value is the tariff's number, which the firmware must keep itself.
    SetTariff = 3,
    /// The value is in watts, and 0 lifts the limit.
    SetLoadLimit = 4,
    /// The value is in seconds.
    SetReportingInterval = 5,
    /// Record a reading as soon as gridseal_poll has returned.
    ReadNow = 6,
}

/// The hardware. Each function is given `context`, must not call the library, and says with `true` that it
/// worked. Only `unix_time` may be null.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Board {
    pub context: *mut c_void,

    /// The bytes of NOR flash that are erased together, 2048 or more. These three sizes must never change.
    pub flash_page_size: u32,
    /// 8 or more, of 64 KiB or more in all, which the library has to itself. Addresses count from the first.
    pub flash_pages: u32,
    /// The bytes that are written together: 1, 2, 4, 8, 16 or 32.
    pub flash_word_size: u32,
    /// At any alignment. A word that a power cut has spoilt may read as anything, but is no failure.
    pub flash_read: Option<
        extern "C" fn(context: *mut c_void, address: u32, bytes: *mut u8, length: usize) -> bool,
    >,
    /// Whole words within one page, each once after an erase, and durable on return. `bytes` may be unaligned.
    pub flash_write: Option<
        extern "C" fn(context: *mut c_void, address: u32, bytes: *const u8, length: usize) -> bool,
    >,
    /// Sets every byte of a page to 0xff.
    pub flash_erase: Option<extern "C" fn(context: *mut c_void, page: u32) -> bool>,

    /// From a cryptographic generator that never repeats itself after a reset. Every key comes from here.
    pub random: Option<extern "C" fn(context: *mut c_void, bytes: *mut u8, length: usize) -> bool>,

    /// Since the reset. It never goes back, and runs on during sleep.
    pub milliseconds: Option<extern "C" fn(context: *mut c_void) -> u64>,
    /// The seconds of a calendar clock, or 0 while that is not set. The station's time overrules it.
    pub unix_time: Option<extern "C" fn(context: *mut c_void) -> u64>,

    /// Whether the radio is a modem that carries a stream of bytes, in which the library then marks the
    /// frames as a station's serial port does. Otherwise each call carries one whole frame.
    pub radio_is_serial: bool,
    /// It may lose what it is given. Where all stations listen on one channel, ignore `to_standby`.
    pub radio_send: Option<
        extern "C" fn(context: *mut c_void, bytes: *const u8, length: usize, to_standby: bool),
    >,
    /// Takes what has arrived, without waiting, and returns its length: 0 for nothing, and at most `room`.
    pub radio_receive:
        Option<extern "C" fn(context: *mut c_void, bytes: *mut u8, room: usize) -> usize>,

    /// The serial line for provisioning.
    pub cable_send: Option<extern "C" fn(context: *mut c_void, bytes: *const u8, length: usize)>,
    /// As `radio_receive`.
    pub cable_receive:
        Option<extern "C" fn(context: *mut c_void, bytes: *mut u8, room: usize) -> usize>,

    /// Carries out a command, whose signature has been checked. None comes twice, even across a power cut.
    pub act: Option<extern "C" fn(context: *mut c_void, command: Command, value: u32) -> bool>,
}

/// cbindgen:ignore
type Receive = extern "C" fn(*mut c_void, *mut u8, usize) -> usize;

pub(crate) struct Chip {
    context: *mut c_void,
    geometry: Geometry,
    read: extern "C" fn(*mut c_void, u32, *mut u8, usize) -> bool,
    write: extern "C" fn(*mut c_void, u32, *const u8, usize) -> bool,
    erase: extern "C" fn(*mut c_void, u32) -> bool,
}

pub(crate) struct Peripherals {
    context: *mut c_void,
    random: extern "C" fn(*mut c_void, *mut u8, usize) -> bool,
    milliseconds: extern "C" fn(*mut c_void) -> u64,
    unix_time: Option<extern "C" fn(*mut c_void) -> u64>,
    /// For a serial radio.
    decoder: Option<Decoder>,
    radio_send: extern "C" fn(*mut c_void, *const u8, usize, bool),
    radio_receive: Receive,
    cable_send: extern "C" fn(*mut c_void, *const u8, usize),
    cable_receive: Receive,
    act: extern "C" fn(*mut c_void, Command, u32) -> bool,
}

impl Board {
    /// None if a function is missing.
    pub(crate) fn split(&self) -> Option<(Chip, Peripherals)> {
        let chip = Chip {
            context: self.context,
            geometry: Geometry {
                page_size: self.flash_page_size,
                pages: self.flash_pages,
                word: self.flash_word_size,
            },
            read: self.flash_read?,
            write: self.flash_write?,
            erase: self.flash_erase?,
        };
        let peripherals = Peripherals {
            context: self.context,
            random: self.random?,
            milliseconds: self.milliseconds?,
            unix_time: self.unix_time,
            decoder: self.radio_is_serial.then(Decoder::default),
            radio_send: self.radio_send?,
            radio_receive: self.radio_receive?,
            cable_send: self.cable_send?,
            cable_receive: self.cable_receive?,
            act: self.act?,
        };
        Some((chip, peripherals))
    }
}

fn worked(has_worked: bool) -> Result<(), Fault> {
    has_worked.then_some(()).ok_or(Fault)
}

fn next_byte(receive: Receive, context: *mut c_void) -> Option<u8> {
    let mut byte = 0;
    (receive(context, &raw mut byte, 1) == 1).then_some(byte)
}

impl Flash for Chip {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, address: u32, into: &mut [u8]) -> Result<(), Fault> {
        let (bytes, length) = (into.as_mut_ptr(), into.len());
        worked((self.read)(self.context, address, bytes, length))
    }

    fn write(&mut self, address: u32, bytes: &[u8]) -> Result<(), Fault> {
        let (bytes, length) = (bytes.as_ptr(), bytes.len());
        worked((self.write)(self.context, address, bytes, length))
    }

    fn erase(&mut self, page: u32) -> Result<(), Fault> {
        worked((self.erase)(self.context, page))
    }
}

impl Peripherals {
    /// Rounded up, so that the firmware does not wake just too early.
    pub(crate) fn milliseconds_until(&self, due: Duration) -> u32 {
        let left = due.saturating_sub(self.uptime());
        let rounded = left.saturating_add(Duration::from_nanos(999_999));
        rounded.as_millis().try_into().unwrap_or(u32::MAX)
    }
}

impl Entropy for Peripherals {
    fn fill(&mut self, bytes: &mut [u8]) {
        if !(self.random)(self.context, bytes.as_mut_ptr(), bytes.len()) {
            Fatal::NoEntropy.halt()
        }
    }
}

impl Clock for Peripherals {
    fn uptime(&self) -> Duration {
        Duration::from_millis((self.milliseconds)(self.context))
    }

    fn unix(&self) -> Option<u64> {
        Some(self.unix_time?(self.context)).filter(|seconds| *seconds != 0)
    }
}

impl Radio for Peripherals {
    fn send(&mut self, frame: &[u8], to_standby: bool) {
        let encoded = self.decoder.is_some().then(|| framing::encode(frame));
        let bytes = encoded.as_deref().unwrap_or(frame);
        (self.radio_send)(self.context, bytes.as_ptr(), bytes.len(), to_standby);
    }

    fn receive(&mut self, frame: &mut [u8; MAX_FRAME]) -> Option<usize> {
        let Some(decoder) = &mut self.decoder else {
            let length = (self.radio_receive)(self.context, frame.as_mut_ptr(), MAX_FRAME);
            return (1..=MAX_FRAME).contains(&length).then_some(length);
        };
        // Endless noise must not keep a poll from ending.
        for _ in 0..framing::MAX_ENCODED {
            if let Some(found) = decoder.push(next_byte(self.radio_receive, self.context)?) {
                frame.get_mut(..found.len())?.copy_from_slice(&found);
                return Some(found.len());
            }
        }
        None
    }
}

impl Cable for Peripherals {
    fn write(&mut self, bytes: &[u8]) {
        (self.cable_send)(self.context, bytes.as_ptr(), bytes.len());
    }

    fn read(&mut self) -> Option<u8> {
        next_byte(self.cable_receive, self.context)
    }
}

impl Supply for Peripherals {
    fn act(&mut self, command: Body) -> bool {
        let (command, value) = match command {
            Body::Disconnect => (Command::Disconnect, 0),
            Body::Reconnect => (Command::Reconnect, 0),
            Body::SetTariff(tariff) => (Command::SetTariff, tariff.into()),
            Body::SetLoadLimit(watts) => (Command::SetLoadLimit, watts),
            Body::SetReportingInterval(seconds) => (Command::SetReportingInterval, seconds),
            Body::ReadNow => (Command::ReadNow, 0),
        };
        (self.act)(self.context, command, value)
    }
}
