//! What the library cannot go on from.

/// Why the library cannot go on. Nothing from the radio or the cable should cause any of these.
#[repr(u8)]
#[derive(Clone, Copy)]
pub enum Fatal {
    /// The heap is too small.
    OutOfMemory = 1,
    /// The board's `random` has failed.
    NoEntropy = 2,
    /// A fault in the library.
    Bug = 3,
}

extern "C" {
    /// The firmware defines this. It must not return, and should reset the processor. What is stored is
    /// as safe as in a power cut.
    fn gridseal_halt(reason: Fatal);
}

impl Fatal {
    pub(crate) fn halt(self) -> ! {
        loop {
            // SAFETY: the firmware defines it as the header declares it.
            unsafe { gridseal_halt(self) }
        }
    }
}

// The message is left unread, so that the linker drops all the code that would format one.
#[panic_handler]
fn panic(_: &core::panic::PanicInfo<'_>) -> ! {
    Fatal::Bug.halt()
}
