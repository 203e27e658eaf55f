//! What the firmware can ask.

use crate::{Meter, HEAP};

/// The meter as it is now. What commands have set lasts in flash: apply it after each start.
#[repr(C)]
pub struct Status {
    /// In Unix seconds, or 0 before provisioning.
    pub certificate_expires: u64,
    /// Unix seconds, to stamp readings with, or 0 until the time is known.
    pub time: u32,
    /// The room in flash for more readings.
    pub free_bytes: u32,
    /// The most of the heap that has been in use, with the gaps between its blocks.
    pub heap_peak: usize,
    /// Set by a command, or 0 for no limit.
    pub load_limit_watts: u32,
    /// Set by a command, or 0.
    pub report_seconds: u32,
    /// Set by a command.
    pub is_disconnected: bool,
    pub is_provisioned: bool,
    pub has_session: bool,
    /// Nothing waits to be sent.
    pub is_settled: bool,
}

impl Status {
    pub(crate) fn of(meter: &mut Meter) -> Self {
        let status = meter.status();
        Self {
            certificate_expires: status.certificate_expires,
            time: meter.time().unwrap_or(0),
            free_bytes: status.free_bytes,
            heap_peak: HEAP.peak(),
            load_limit_watts: status.controls.load_limit_watts.unwrap_or(0),
            report_seconds: status.controls.report_interval.unwrap_or(0),
            is_disconnected: status.controls.disconnected,
            is_provisioned: status.is_provisioned,
            has_session: status.has_session,
            is_settled: status.is_settled,
        }
    }
}
