//! All that a meter decides and keeps: its outbox, sealing and the journal, receipts, commands, its
//! profile, renewal and failover. There is no I/O, and time and randomness are arguments, so the
//! Linux agent and firmware run the same code.
//!
//! Implement [`Storage`], save an [`Enrolment`] in it, and [open](Engine::open) an [`Engine`]. Then, in a loop:
//!
//! 1. send the frame that [`Engine::poll_transmit`] gives, if any;
//! 2. wait until a frame arrives, something is measured, or [`Engine::deadline`] passes;
//! 3. pass a frame to [`Engine::receive`], and measurements to [`Engine::add_readings`];
//! 4. if there is a [command](Engine::command), carry it out and call [`Engine::finish_command`].
//!
//! The power may fail at any moment. What a call has stored stays stored, and no command is given twice.

#![no_std]

extern crate alloc;

#[macro_use]
mod protobuf;

mod commands;
mod config;
mod controls;
mod drain;
mod engine;
mod enrolment;
mod error;
mod event;
mod journal;
mod ledgers;
mod memory;
mod messages;
pub mod outbox;
mod outgoing;
mod queue;
mod registry;
mod sealer;
mod standby;
mod storage;
mod stream;
mod supplies;

pub use config::{Config, Limits};
pub use controls::Controls;
pub use engine::Engine;
pub use enrolment::Enrolment;
pub use error::{Error, Result};
pub use event::Event;
pub use memory::MemoryStorage;
pub use outbox::{Backlog, Marks};
pub use storage::{MAX_KEY, Record, Room, Storage, Table, Tables};
