//! Gridseal's cryptography and wire formats. Time and randomness are arguments; there is no I/O.

#![no_std]

pub mod reading;
