//! The entry points of the decoders' property tests, for libFuzzer. `fuzz/run` runs them.

// The helpers serve many more tests than these.
#![allow(dead_code)]

// By path, since its crate would bring in an async runtime and TLS.
#[path = "../../crates/serial/src/framing.rs"]
mod framing;
#[path = "../../crates/protocol/tests/protocol/home.rs"]
mod home;
#[path = "../../crates/serial/tests/framing/target.rs"]
mod line;
#[path = "../../crates/protocol/tests/protocol/spec.rs"]
mod spec;
#[path = "../../crates/protocol/tests/protocol/spec_suites.rs"]
mod spec_suites;
#[path = "../../crates/protocol/tests/protocol/targets.rs"]
mod targets;
#[path = "../../crates/protocol/tests/protocol/world.rs"]
mod world;

macro_rules! export {
    ($($target:ident)*) => {$(
        pub fn $target(data: &[u8]) {
            targets::$target(data);
        }
    )*};
}

export!(station meter payload messages credentials command link relay han saved);

pub fn serial(data: &[u8]) {
    line::serial(data);
}
