//! The meter agent. It keeps what it reads in a durable outbox, delivers that to its station, and
//! carries out its provider's commands.

// The standard macro panics once the reader has gone, as `head` does.
#[macro_use(eprintln)]
extern crate anstream;

mod agent;
mod alarms;
mod cli;
mod clock;
mod commands;
mod consumption;
mod controls;
mod enrolment;
pub mod han;
mod input;
mod join;
mod journal;
mod ledgers;
mod outbox;
mod status;
mod transport;

pub use agent::{Agent, Report, Settings, Until};
pub use cli::main;
pub use enrolment::{enroll, profile};
pub use input::household::Household;
pub use outbox::Outbox;
pub use transport::Transport;
