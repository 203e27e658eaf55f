//! One module for each subcommand.

pub(crate) mod alarms;
pub(crate) mod audit;
pub(crate) mod backup;
pub(crate) mod bench;
pub(crate) mod command;
pub(crate) mod demo;
pub(crate) mod dev;
pub(crate) mod expiring;
mod export;
mod gaps;
mod import;
pub(crate) mod login;
pub(crate) mod member;
pub(crate) mod meter;
pub(crate) mod migrate;
pub(crate) mod probe;
pub(crate) mod readings;
pub(crate) mod secrets;
pub(crate) mod serve;
pub(crate) mod status;
mod watch;
