//! The meter agent: [`gridseal_engine`] on Linux. It gives the engine a disk, a way to its station and
//! what it reads from files and ports, and carries out the commands that the engine admits.

// The standard macro panics once the reader has gone, as `head` does.
#[macro_use(eprintln)]
extern crate anstream;

mod actuator;
mod agent;
mod alarms;
mod cli;
mod clock;
mod consumption;
mod enrolment;
pub mod han;
mod input;
mod join;
mod outbox;
mod provision;
mod status;
mod storage;
mod transport;

pub use agent::{Agent, Report, Settings, Until};
pub use cli::main;
pub use enrolment::{enroll, profile};
pub use input::household::Household;
pub use outbox::Outbox;
pub use transport::Transport;
