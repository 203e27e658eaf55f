//! The flags that describe a radio, which are the same at both ends.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use gridseal_protocol::airtime::Airtime;

#[derive(Clone, Debug, clap::Args)]
pub struct RadioOptions {
    /// The most of any hour for which the radio may send, such as 1%. It needs --radio-bit-rate
    #[arg(long, value_parser = parts_per_million, value_name = "PERCENT")]
    duty_cycle: Option<u32>,
    /// The radio's bits a second on the air, after its own coding
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..), value_name = "BITS")]
    radio_bit_rate: Option<u32>,
    /// The airtime that the radio adds to each frame, for its preamble, header and checksum
    #[arg(long, default_value = "0ms", value_parser = humantime::parse_duration, value_name = "DURATION")]
    radio_overhead: Duration,
}

impl RadioOptions {
    /// `None` unless the radio has been described.
    pub fn airtime(&self) -> Result<Option<Airtime>> {
        let Some(bit_rate) = self.radio_bit_rate else {
            if self.duty_cycle.is_some() || !self.radio_overhead.is_zero() {
                bail!("airtime cannot be counted without the radio's speed; give --radio-bit-rate");
            }
            return Ok(None);
        };
        let share = self.duty_cycle.unwrap_or(1_000_000);
        let airtime = Airtime::new(bit_rate, self.radio_overhead, share).ok();
        airtime.map(Some).context(
            "an hour's airtime has no room for the longest frame; check --duty-cycle, --radio-bit-rate and --radio-overhead",
        )
    }
}

/// The sign is needed, since 0.01 could be meant as 1%.
fn parts_per_million(text: &str) -> Result<u32, &'static str> {
    let percent = text.strip_suffix('%').and_then(|it| it.parse::<f64>().ok());
    let percent = percent.filter(|percent| (0.0001..=100.0).contains(percent));
    percent
        .map(|percent| (percent * 10_000.0).round() as u32)
        .ok_or("give a percentage above 0 with its sign, such as 1% or 0.1%")
}
