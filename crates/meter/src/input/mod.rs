//! Where readings come from.
//!
//! `source` opens an input and `tap` draws its bytes. `reading` parses them on a thread of its own,
//! and `feed` moves the readings into the outbox.

mod equipment;
mod feed;
pub(crate) mod household;
mod inspect;
mod port;
mod reading;
mod source;
mod staging;
mod tap;

use std::pin::Pin;

use anyhow::Result;
use gridseal_formats::ReadOptions;
use tokio_util::sync::CancellationToken;

pub(crate) use self::inspect::Inspect;
use self::port::Line;
use self::source::Source;
use crate::agent::{Agent, Until};
use crate::commands::Actuator;

/// Fills the outbox, and ends when the input does.
pub(crate) type Feed = Pin<Box<dyn Future<Output = Result<()>> + Send>>;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Input")]
pub(crate) struct InputOptions {
    /// A file of readings in any known format, a FIFO, - for stdin, a P1 serial port, or tcp:HOST:PORT
    #[arg(long, value_name = "INPUT", value_parser = Source::parser())]
    input: Option<Source>,
    /// Make up a household's readings, from a day ago on; never for a meter that is billed
    #[arg(long, conflicts_with = "input")]
    simulate: bool,
    #[command(flatten)]
    how: HowToRead,
}

#[derive(Clone, Debug, clap::Args)]
struct HowToRead {
    #[command(flatten)]
    read: ReadOptions,
    /// P1: speed and framing of a serial port [default: whichever gives telegrams]
    #[arg(long, value_name = "LINE", ignore_case = true)]
    p1_line: Option<Line>,
}

impl InputOptions {
    /// Also returns the token that should stop the agent. It follows `stop`, once the input has
    /// handed over what it was holding back.
    pub(crate) fn feed(
        self,
        agent: &mut Agent,
        until: Until,
        stop: CancellationToken,
    ) -> Result<(Feed, CancellationToken)> {
        if self.simulate {
            let interval = self.how.read.p1.report_interval;
            return Ok((Box::pin(household::simulate(agent, interval, until)), stop));
        }
        let Some(source) = self.input else {
            return Ok((Box::pin(async { Ok(()) }), stop));
        };
        if matches!(agent.executor.actuator, Actuator::Virtual) {
            agent.executor.actuator = Actuator::Missing;
        }
        feed::start(agent, source, self.how, until, stop)
    }
}
