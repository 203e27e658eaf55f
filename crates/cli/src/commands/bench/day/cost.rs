//! Packets and bytes, and how they add up to a day.

use std::ops::{Add, Mul, Sub};

/// What crossed the meter's link. The bytes are those that UDP or TCP carried.
#[derive(Clone, Copy, Default)]
pub(super) struct Traffic {
    pub(super) packets_up: u64,
    pub(super) packets_down: u64,
    pub(super) bytes_up: u64,
    pub(super) bytes_down: u64,
}

impl Traffic {
    pub(super) fn bytes(self) -> u64 {
        self.bytes_up + self.bytes_down
    }

    fn join(self, other: Self, join: impl Fn(u64, u64) -> u64) -> Self {
        Self {
            packets_up: join(self.packets_up, other.packets_up),
            packets_down: join(self.packets_down, other.packets_down),
            bytes_up: join(self.bytes_up, other.bytes_up),
            bytes_down: join(self.bytes_down, other.bytes_down),
        }
    }
}

impl Add for Traffic {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        self.join(other, u64::saturating_add)
    }
}

impl Sub for Traffic {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        self.join(other, u64::saturating_sub)
    }
}

impl Mul<u32> for Traffic {
    type Output = Self;

    fn mul(self, times: u32) -> Self {
        self.join(self, |count, _| count * u64::from(times))
    }
}

/// Something that happens so many `times` in every day.
pub(super) struct Part {
    pub(super) name: &'static str,
    pub(super) times: u32,
    pub(super) each: Traffic,
}

impl Part {
    pub(super) fn once(name: &'static str, each: Traffic) -> Self {
        Self {
            name,
            times: 1,
            each,
        }
    }
}

/// What was measured of one protocol.
pub(super) struct Costs {
    pub(super) protocol: &'static str,
    /// In front of every packet.
    pub(super) header_bytes: u64,
    pub(super) parts: Vec<Part>,
    /// A poll or a ping, with its answer.
    pub(super) idle: Traffic,
}

impl Costs {
    pub(super) fn day(&self, idle_exchanges: u32) -> Traffic {
        let parts = self.parts.iter().map(|part| part.each * part.times);
        parts.fold(self.idle * idle_exchanges, Add::add)
    }

    /// Both ways, with the headers.
    pub(super) fn ip_bytes(&self, traffic: Traffic) -> u64 {
        traffic.bytes() + (traffic.packets_up + traffic.packets_down) * self.header_bytes
    }
}
