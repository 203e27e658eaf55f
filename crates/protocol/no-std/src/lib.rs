//! Compiles only if nothing under `gridseal-protocol` or `gridseal-delivery` links std, which has a
//! panic handler too.

#![no_std]

pub use gridseal_delivery::Courier;
pub use gridseal_protocol::*;

#[panic_handler]
fn halt(_: &core::panic::PanicInfo<'_>) -> ! {
    loop {
        core::hint::spin_loop();
    }
}
