//! Where readings come from.

pub(crate) mod household;
mod stream;

use std::path::PathBuf;
use std::pin::Pin;

use anyhow::Result;
use gridseal_formats::ReadOptions;

use crate::agent::{Agent, Until};
use crate::commands::Actuator;

pub(crate) use self::stream::open;

/// Fills the outbox, and ends when the input does.
pub(crate) type Feed = Pin<Box<dyn Future<Output = Result<()>> + Send>>;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Input")]
pub(crate) struct InputOptions {
    /// A file of readings, in any known format; - for stdin
    #[arg(long, value_name = "FILE")]
    input: Option<PathBuf>,
    /// Make up a household's readings, from a day ago on; never for a meter that is billed
    #[arg(long, conflicts_with = "input")]
    simulate: bool,
    #[command(flatten)]
    read: ReadOptions,
}

impl InputOptions {
    pub(crate) fn feed(self, agent: &mut Agent, until: Until) -> Result<Feed> {
        if self.simulate {
            return Ok(Box::pin(household::simulate(
                agent,
                self.read.p1.report_interval,
                until,
            )));
        }
        let Some(path) = self.input else {
            return Ok(Box::pin(async { Ok(()) }));
        };
        if matches!(agent.executor.actuator, Actuator::Virtual) {
            agent.executor.actuator = Actuator::Missing;
        }
        stream::feed(agent, path, self.read)
    }
}
