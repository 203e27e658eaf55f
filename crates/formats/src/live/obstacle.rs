//! Why a port gives no readings.

use std::time::Duration;

/// How far the bytes of an input have come towards being a reading. A later variant is further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Obstacle {
    #[error(
        "no bytes have come; check the cable, and that the grid operator has switched the port on"
    )]
    NoBytes,
    #[error(
        "bytes have come, but no frames of a known protocol; check the cable, its polarity, and --line"
    )]
    NoFrames,
    #[error(
        "the frames are encrypted, and no key is given; get it from the grid operator, and pass --key-file FILE or --key HEX"
    )]
    NoKey,
    #[error("wrong key: {0}")]
    WrongKey(&'static str),
    #[error(
        "no energy in the frames yet; some meters send it once an hour, and a DLMS list without OBIS codes needs --dlms-value"
    )]
    NoEnergy,
}

impl Obstacle {
    /// How long a port may give no telegram before that is worth telling.
    pub const PATIENCE: Duration = Duration::from_secs(20);
}
