//! What a [`Device`](crate::Device) needs from its board. No method calls back into the device.

use core::convert::Infallible;
use core::time::Duration;

use gridseal_protocol::command::Body;
use gridseal_protocol::frame::MAX_FRAME;
use rand_core::{TryCryptoRng, TryRng};

/// The flash has failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault;

/// The shape of the flash that a device has to itself. It must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    /// The bytes that are erased together: a multiple of 32, and best 1024 or more.
    pub page_size: u32,
    /// An even number is best. Together they must have 64 KiB, and 128 KiB hold a week of quarter-hours.
    pub pages: u32,
    /// The bytes that are written together: 1, 2, 4, 8, 16 or 32.
    pub word: u32,
}

/// NOR flash. Addresses count from 0, and what is erased reads as `0xff`. A write or an erase that
/// loses its power may leave any bits behind, but only in the words or the page that it was given.
pub trait Flash {
    fn geometry(&self) -> Geometry;

    /// At any alignment. A word that a power cut has spoilt may read as anything, but is no fault.
    fn read(&self, address: u32, into: &mut [u8]) -> Result<(), Fault>;

    /// Whole words within one page, each at most once after an erase. They are durable on return.
    fn write(&mut self, address: u32, bytes: &[u8]) -> Result<(), Fault>;

    fn erase(&mut self, page: u32) -> Result<(), Fault>;
}

/// The source of every key and nonce. Whoever can predict it can be the meter.
pub trait Entropy {
    /// Fills `bytes` from a cryptographic generator, which must never repeat itself after a reset.
    fn fill(&mut self, bytes: &mut [u8]);
}

pub trait Clock {
    /// The time since the reset. It never goes back, and runs on during sleep.
    fn uptime(&self) -> Duration;

    /// Unix seconds, if the board has a calendar clock that is set. The station's time overrules it.
    fn unix(&self) -> Option<u64>;
}

/// Carries whole frames, and may lose any of them.
pub trait Radio {
    /// A radio whose stations all listen on one channel can ignore `to_standby`.
    fn send(&mut self, frame: &[u8], to_standby: bool);

    /// The length of the frame that it has put into `frame`, if one was waiting.
    fn receive(&mut self, frame: &mut [u8; MAX_FRAME]) -> Option<usize>;
}

/// What commands act on.
pub trait Supply {
    /// Carries out a command, and says whether that worked. No command comes here twice.
    fn act(&mut self, command: Body) -> bool;
}

/// The serial line over which a device is provisioned.
pub trait Cable {
    fn write(&mut self, bytes: &[u8]);

    /// The next byte, if one is waiting.
    fn read(&mut self) -> Option<u8>;
}

/// All the hardware but the flash.
pub trait Board: Entropy + Clock + Radio + Supply + Cable {}

impl<B: Entropy + Clock + Radio + Supply + Cable> Board for B {}

/// Entropy in the form that the protocol takes.
pub(crate) struct Random<'a, E>(pub(crate) &'a mut E);

impl<E: Entropy> TryRng for Random<'_, E> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        rand_core::utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.fill(bytes);
        Ok(())
    }
}

impl<E: Entropy> TryCryptoRng for Random<'_, E> {}
