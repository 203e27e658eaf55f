//! Where readings come from.
//!
//! `source` opens an input and `tap` draws its bytes, from a `port` by way of a `dialogue`.
//! `reading` parses them on a thread of its own, and `intake` stores the readings. `feed` starts
//! and stops them.

mod dialogue;
mod equipment;
mod feed;
mod harvest;
pub(crate) mod held;
pub(crate) mod household;
mod inspect;
mod intake;
mod line;
mod port;
mod reading;
mod source;
mod staging;
mod tap;

use std::pin::Pin;
use std::time::Duration;

use anyhow::Result;
use gridseal_engine::Controls;
use gridseal_formats::ReadOptions;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

pub(crate) use self::inspect::Inspect;
use self::intake::Intake;
use self::line::Line;
use self::source::Source;
use crate::agent::Until;
use crate::clock::Clock;
use crate::outbox::Outbox;
use crate::status::Condition;

/// Fills the outbox, and ends when the input does.
pub(crate) type Feed = Pin<Box<dyn Future<Output = Result<()>> + Send>>;

/// All that an input has of the agent.
pub(crate) struct Surroundings {
    pub(crate) outbox: Outbox,
    pub(crate) clock: Clock,
    pub(crate) controls: watch::Receiver<Controls>,
    /// Where it says why it gives nothing.
    pub(crate) condition: watch::Sender<Condition>,
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Input")]
pub(crate) struct InputOptions {
    /// A file of readings in any known format, a FIFO, - for stdin, a serial port, or tcp:HOST:PORT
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
    /// Port: speed and framing of the serial line, such as 2400-8e1 [default: whichever gives frames]
    #[arg(long, value_name = "LINE")]
    line: Option<Line>,
    /// The earlier name of --line
    #[arg(long, value_name = "LINE", hide = true)]
    p1_line: Option<Line>,
    /// IEC 62056-21: the address of a meter that answers only to it
    #[arg(long, value_name = "ADDRESS", value_parser = iec_address)]
    iec_address: Option<String>,
    /// Modbus: how long to wait for an answer
    #[arg(long, default_value = "2s", value_parser = humantime::parse_duration, value_name = "DURATION")]
    modbus_timeout: Duration,
}

impl HowToRead {
    fn line(&self) -> Option<Line> {
        self.line.or(self.p1_line)
    }
}

fn iec_address(text: &str) -> Result<String, &'static str> {
    let is_valid = text.len() <= 32
        && text
            .bytes()
            .all(|byte| byte.is_ascii_alphanumeric() || byte == b' ');
    is_valid
        .then(|| text.to_owned())
        .ok_or("an address has up to 32 letters, digits and spaces")
}

impl InputOptions {
    /// Whether the readings are a real meter's, and not made up.
    pub(crate) fn is_real(&self) -> bool {
        self.input.is_some()
    }

    /// Also returns the token that should stop the agent. It follows `stop`, once the input has
    /// handed over what it was holding back.
    pub(crate) fn feed(
        self,
        meter_name: &str,
        surroundings: Surroundings,
        until: Until,
        stop: CancellationToken,
    ) -> Result<(Feed, CancellationToken)> {
        if let Some(source) = self.input {
            return feed::start(surroundings, source, self.how, until, stop);
        }
        // An earlier run may have left readings that wait for the clock.
        let mut intake = Intake::new(surroundings.outbox.clone(), surroundings.clock.clone())?;
        (surroundings.condition)
            .send_modify(|condition| condition.is_input_stored = !self.simulate);
        let interval = self.how.read.live.report_interval;
        let simulation =
            (self.simulate).then(|| household::simulate(meter_name, surroundings, interval, until));
        let feed = async move {
            intake.release().await?;
            match simulation {
                Some(simulation) => simulation.await,
                None => Ok(()),
            }
        };
        Ok((Box::pin(feed), stop))
    }
}
