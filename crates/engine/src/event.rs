//! What an engine tells of itself.

use alloc::vec::Vec;

use gridseal_protocol::command::Body;

use crate::Error;

const MAX_UNREAD: usize = 16;

/// Something for a log. The engine has done all that it calls for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A frame was ignored, which is normal for duplicates and for other meters' frames on a shared line.
    Ignored(gridseal_protocol::Error),
    /// The station told the time, which moved the engine's by `step` seconds.
    TimeLearned { step: i64 },
    /// A handshake succeeded.
    Connected,
    /// The station acknowledged a record, which delivered so many readings for the first time.
    Acknowledged { readings: usize },
    /// Another station than before serves the meter.
    ServedBy { standby: bool },
    /// The next start may try the wrong station first.
    StandbyNotStored(Error),
    /// There is a new profile or certificate, so the stations' addresses may have changed.
    ProfileChanged { renewed: bool, moved: bool },
    /// The CA's keys have changed.
    TrustChanged { step: u64 },
    /// The key for a renewal cannot be stored yet.
    RenewalPostponed(Error),
    /// An answer of the registry's was to no open request.
    StrayAnswer,
    /// The registry is asked again later. Until then, the old profile serves.
    UnusableAnswer(Error),
    /// A command could not be read, and gets no result.
    UnreadableCommand,
    /// A command was not the provider's to this meter.
    RefusedCommand(gridseal_protocol::Error),
    /// A command is reported as executed.
    Executed(Body),
    /// A command is reported as failed, because what it set cannot be stored.
    ControlsNotStored(Body, Error),
    /// The station takes sealed items, and no receipt confirms them.
    ReceiptsOverdue,
    /// The storage has gone back in time, and its latest items get new numbers.
    RolledBack,
    /// The provider lacks so many items.
    Resending { items: usize },
}

/// The latest that have not been read.
#[derive(Default)]
pub(crate) struct Events(Vec<Event>);

impl Events {
    pub(crate) fn push(&mut self, event: Event) {
        if self.0.len() == MAX_UNREAD {
            self.0.remove(0);
        }
        self.0.push(event);
    }

    pub(crate) fn pop(&mut self) -> Option<Event> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }
}
