//! Compiles only if nothing under `gridseal-protocol` or `gridseal-engine` links std, which has a
//! panic handler too.

#![no_std]

pub use gridseal_engine::Engine;
pub use gridseal_protocol::*;

#[panic_handler]
fn halt(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
