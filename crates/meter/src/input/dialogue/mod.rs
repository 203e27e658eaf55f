//! Gets a meter to send: finds the settings of its line, and asks one that waits to be asked.
//!
//! The reader is given the bytes as a capture of the line would have them, so it decodes a port and
//! a file alike.

mod listen;
mod modbus;
mod readout;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

use gridseal_formats::Reporting;

use super::HowToRead;
use super::port::Port;
use super::tap::Outlet;
use crate::agent::Until;

/// A meter that must be asked is asked this often, or as often as it reports, within these bounds.
const MIN_PERIOD: u32 = 1;
const MAX_PERIOD: u32 = 10;

/// What steers a dialogue.
#[derive(Clone)]
pub(super) struct Plan {
    pub(super) how: HowToRead,
    /// A meter that must be asked is asked once in a run that ends when all is delivered.
    pub(super) until: Until,
    pub(super) reporting: Reporting,
}

impl Plan {
    fn period(&self) -> Duration {
        let interval = self
            .reporting
            .interval()
            .or(self.how.read.live.report_interval);
        Duration::from_secs(
            interval
                .unwrap_or(MAX_PERIOD)
                .clamp(MIN_PERIOD, MAX_PERIOD)
                .into(),
        )
    }
}

/// An error that tells what is wrong with a meter. Any other is merely how a port ends.
fn fault(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message)
}

pub(super) fn is_fault(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::InvalidData
}

/// Returns at the end of the port, or when nobody listens at `outlet` any more.
pub(super) fn hold(port: &mut dyn Port, plan: &Plan, outlet: &mut dyn Outlet) -> io::Result<()> {
    let outcome = match &plan.how.read.live.modbus {
        Some(map) => modbus::poll(port, map, plan, outlet),
        None => listen::listen(port, plan, outlet),
    };
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(()),
        outcome => outcome,
    }
}
