//! Error codes.

use core::ffi::c_char;

use gridseal_device::Error;

/// How a call ended. Later releases may add codes.
#[repr(u8)]
#[derive(Clone, Copy)]
pub enum Outcome {
    Ok = 0,
    /// A null pointer, or a value out of range.
    Invalid = 1,
    /// Called before gridseal_start or from a callback, or started twice.
    OutOfTurn = 2,
    /// The meter takes readings and alarms only once it is provisioned.
    NotProvisioned = 3,
    /// There is no room until more has been delivered.
    Full = 4,
    /// One of the board's flash functions has failed. Reset the processor.
    Flash = 5,
    /// The flash's sizes are not supported, or are not those that it was written with.
    Geometry = 6,
    /// A newer release has written the flash.
    NewerFormat = 7,
    /// The flash holds something that no power cut explains.
    Damaged = 8,
    /// The meter's keys or profile cannot be used.
    Protocol = 9,
}

impl From<Error> for Outcome {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid => Self::Invalid,
            Error::NotProvisioned => Self::NotProvisioned,
            Error::Full => Self::Full,
            Error::Flash => Self::Flash,
            Error::Geometry => Self::Geometry,
            Error::NewerFormat => Self::NewerFormat,
            Error::Damaged => Self::Damaged,
            Error::Protocol => Self::Protocol,
        }
    }
}

/// A gridseal_result in words, which last for ever. It may be called at any time.
#[no_mangle]
pub extern "C" fn gridseal_describe(result: u8) -> *const c_char {
    let words: &[u8] = match result {
        0 => b"no error\0",
        1 => b"a pointer is null or a value is out of range\0",
        2 => b"called before the start or from a callback, or started twice\0",
        3 => b"the meter is not provisioned\0",
        4 => b"the flash is full until more is delivered\0",
        5 => b"the flash has failed\0",
        6 => b"the flash's sizes are unsupported or have changed\0",
        7 => b"a newer release has written the flash\0",
        8 => b"the flash is damaged\0",
        9 => b"the meter's keys or profile cannot be used\0",
        _ => b"unknown result\0",
    };
    words.as_ptr().cast()
}
