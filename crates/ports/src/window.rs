//! Searches a stream for frames that state their own length.

/// What a look at the start of some bytes found.
pub(crate) enum Look {
    /// Look again this many bytes on: after a frame, or at the next byte.
    Advance(usize),
    /// They may be the start of a frame.
    Wait,
}

/// The bytes that may still turn out to be a frame. After a false start it goes back and looks
/// again, so a frame that was cut short costs nothing that follows it.
#[derive(Default)]
pub(crate) struct Window {
    bytes: Vec<u8>,
    offset: u64,
}

impl Window {
    /// Has `look` at each position, with its offset in the stream, until it waits.
    pub(crate) fn push(&mut self, bytes: &[u8], mut look: impl FnMut(&[u8], u64) -> Look) {
        self.bytes.extend(bytes);
        let mut start = 0;
        while start < self.bytes.len()
            && let Look::Advance(length) = look(&self.bytes[start..], self.offset + start as u64)
        {
            start += length;
        }
        self.bytes.drain(..start);
        self.offset += start as u64;
    }

    /// Looks through all that is left, without waiting.
    pub(crate) fn empty(&mut self, mut look: impl FnMut(&[u8], u64) -> Look) {
        self.push(&[], |bytes, offset| match look(bytes, offset) {
            Look::Wait => Look::Advance(1),
            advance => advance,
        });
    }
}
