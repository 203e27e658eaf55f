//! The courier against the real station engine, on virtual time.

#![allow(clippy::unwrap_used, clippy::panic)]

mod outages;
mod polls;
mod profiles;
mod radio;
mod receipts;
mod standby;
mod world;
