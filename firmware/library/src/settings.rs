//! What the firmware can choose.

use core::time::Duration;

use gridseal_protocol::airtime::Airtime;

/// Zero chooses the default of each.
#[repr(C)]
pub struct Settings {
    /// How often to ask for commands when there is nothing to send. By default the station decides.
    pub poll_seconds: u32,
    /// The share of any hour for which the radio may send, in millionths: 10000 is 1%. By default all of it.
    pub duty_cycle_ppm: u32,
    /// The radio's speed on the air, which a duty cycle needs.
    pub bits_per_second: u32,
    /// The airtime of a frame beside its bytes, such as a preamble.
    pub frame_overhead_ms: u32,
    /// The longest ack that the radio can receive, from 32 bytes to the default of GRIDSEAL_MAX_FRAME.
    pub longest_ack: u8,
}

impl Settings {
    pub(crate) fn check(&self) -> Option<gridseal_device::Settings> {
        let mut settings = gridseal_device::Settings::default();
        let policy = &mut settings.policy;
        if self.poll_seconds != 0 {
            policy.poll_interval = Some(Duration::from_secs(self.poll_seconds.into()));
        }
        if self.duty_cycle_ppm != 0 || self.bits_per_second != 0 {
            let overhead = Duration::from_millis(self.frame_overhead_ms.into());
            let share = match self.duty_cycle_ppm {
                0 => 1_000_000,
                share => share,
            };
            policy.radio.airtime = Some(Airtime::new(self.bits_per_second, overhead, share).ok()?);
        }
        policy.radio.longest_ack = match self.longest_ack {
            0 => None,
            longest @ 32..=116 => Some(longest),
            _ => return None,
        };
        Some(settings)
    }
}
