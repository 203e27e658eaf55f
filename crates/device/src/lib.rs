//! A meter on a microcontroller: the engine, on flash, a radio and a provisioning cable.
//!
//! Implement [`Flash`] and the traits of [`Board`], open a [`Device`], and then in a loop:
//!
//! 1. [record](Device::record) what has been measured, stamped with [`Device::time`];
//! 2. [poll](Device::poll);
//! 3. sleep until the [deadline](Device::deadline), or until the radio or the cable has something.

#![no_std]

extern crate alloc;

mod airtime;
mod alarms;
pub mod cable;
mod device;
mod error;
mod hardware;
mod log;
mod provisioning;
mod storage;

pub use device::{Device, MAX_READINGS, Settings, Status};
pub use error::Error;
pub use gridseal_engine::Controls;
pub use gridseal_framing as framing;
pub use hardware::{Board, Cable, Clock, Entropy, Fault, Flash, Geometry, Radio, Supply};
pub use log::Log;

/// Without a table, which would take 1 kB of the firmware.
static CRC: crc::Crc<u32, crc::NoTable> = crc::Crc::<u32, crc::NoTable>::new(&crc::CRC_32_ISO_HDLC);
