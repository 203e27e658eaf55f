//! Records and acks: stop-and-wait over a hash ratchet.

use alloc::vec;
use alloc::vec::Vec;

use crate::frame::{ACK, FrameKind, RECORD};
use crate::symmetric::{kdf, open, seal};
use crate::wire::{Reader, put_sized};
use crate::{Error, Secret};

/// Tells the receiver which session a record belongs to. It is used once.
pub(crate) type Locator = u64;

const HEADER_LEN: usize = 9;

/// The locator of something shaped like a record.
pub(crate) fn locator(frame: &[u8]) -> Option<Locator> {
    let bytes = frame.get(1..)?.first_chunk()?;
    (FrameKind::of(frame)? == FrameKind::Record).then(|| u64::from_be_bytes(*bytes))
}

/// The keys for one record and its ack. It is not `Clone`, since each key seals once.
pub(crate) struct RecordKeys {
    locator: Locator,
    uplink: Secret,
    downlink: Secret,
    next: Secret,
}

impl RecordKeys {
    pub(crate) const STORED_LEN: usize = 104;

    /// Expands c_i, which the caller then drops. A session's key is c_0.
    pub(crate) fn derive(chain: &Secret) -> Self {
        let keys = kdf::<{ Self::STORED_LEN }>("gridseal/1/record/step", &[&chain.0]);
        Self::read(&mut Reader::new(&keys.0, "keys")).expect("the lengths are equal")
    }

    pub(crate) fn locator(&self) -> Locator {
        self.locator
    }

    /// The sender's move: seals a payload that fits a frame.
    pub(crate) fn seal(self, payload: &[u8]) -> SentRecord {
        let mut frame = vec![RECORD];
        frame.extend(self.locator.to_be_bytes());
        seal(&self.uplink, &mut frame, payload);
        SentRecord {
            frame,
            downlink: self.downlink,
            next: self.next,
        }
    }

    /// The receiver's first move, which changes nothing.
    pub(crate) fn open(&self, frame: &[u8]) -> Option<Vec<u8>> {
        open(&self.uplink, frame, HEADER_LEN)
    }

    /// The receiver's second move: seals the ack and becomes the next keys.
    pub(crate) fn acknowledge(&mut self, payload: &[u8]) -> Vec<u8> {
        let mut frame = vec![ACK];
        seal(&self.downlink, &mut frame, payload);
        *self = Self::derive(&self.next);
        frame
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        out.extend(self.locator.to_be_bytes());
        for key in [&self.uplink, &self.downlink, &self.next] {
            out.extend_from_slice(&key.0);
        }
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            locator: reader.u64()?,
            uplink: Secret(*reader.array()?),
            downlink: Secret(*reader.array()?),
            next: Secret(*reader.array()?),
        })
    }
}

/// A record that waits for its ack. Its uplink key is gone, so it can only be repeated as it is.
pub(crate) struct SentRecord {
    frame: Vec<u8>,
    downlink: Secret,
    next: Secret,
}

impl SentRecord {
    pub(crate) fn frame(&self) -> &[u8] {
        &self.frame
    }

    /// The ack's payload and the next keys. After a success the caller drops `self`.
    pub(crate) fn open_ack(&self, frame: &[u8]) -> Result<(Vec<u8>, RecordKeys), Error> {
        if FrameKind::of(frame) != Some(FrameKind::Ack) {
            return Err(Error::Malformed("ack"));
        }
        let payload = open(&self.downlink, frame, 1).ok_or(Error::NotAuthentic("ack"))?;
        Ok((payload, RecordKeys::derive(&self.next)))
    }

    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        put_sized(out, &self.frame);
        out.extend_from_slice(&self.downlink.0);
        out.extend_from_slice(&self.next.0);
    }

    pub(crate) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        Ok(Self {
            frame: reader.sized()?.to_vec(),
            downlink: Secret(*reader.array()?),
            next: Secret(*reader.array()?),
        })
    }
}
