//! An established link: AES-256-GCM with a counter, over a transport that keeps order.

use alloc::vec::Vec;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

use crate::{Error, Secret};

/// The most messages in one direction.
pub const MAX_MESSAGES: u64 = 1 << 24;
/// The longest message, before sealing.
pub const MAX_MESSAGE_LEN: usize = 16 << 20;
/// What sealing adds to a message.
pub const OVERHEAD: usize = 16;
/// The seconds after which a link must be renewed.
pub const LIFETIME: u64 = 24 * 60 * 60;

/// Renewal is due this many messages early, so that what is under way can finish.
const MARGIN: u64 = 1 << 16;
const WHAT: &str = "link message";

struct Direction {
    cipher: Aes256Gcm,
    count: u64,
    renew_at: u64,
}

impl Direction {
    fn nonce(&self) -> Result<[u8; 12], Error> {
        if self.count >= MAX_MESSAGES {
            return Err(Error::LinkExhausted);
        }
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.count.to_be_bytes());
        Ok(nonce)
    }

    fn needs_renewal(&self, now: u64) -> bool {
        now >= self.renew_at || self.count >= MAX_MESSAGES - MARGIN
    }
}

pub(super) fn halves(
    sending: &Secret,
    receiving: &Secret,
    now: u64,
    expiry: u64,
) -> (Sealer, Opener) {
    let direction = |key: &Secret| Direction {
        cipher: Aes256Gcm::new((&key.0).into()),
        count: 0,
        renew_at: expiry.min(now.saturating_add(LIFETIME)),
    };
    (Sealer(direction(sending)), Opener(direction(receiving)))
}

/// The sending half of a link.
pub struct Sealer(Direction);

impl Sealer {
    /// Seals the next message. Every sealed message must be delivered, in order.
    pub fn seal(&mut self, message: &[u8]) -> Result<Vec<u8>, Error> {
        if message.len() > MAX_MESSAGE_LEN {
            return Err(Error::TooLarge(WHAT));
        }
        let mut sealed = Vec::with_capacity(message.len() + OVERHEAD);
        sealed.extend_from_slice(message);
        let tag = (self.0.cipher)
            .encrypt_inout_detached(&self.0.nonce()?.into(), &[], sealed.as_mut_slice().into())
            .map_err(|_| Error::TooLarge(WHAT))?;
        self.0.count += 1;
        sealed.extend(tag);
        Ok(sealed)
    }

    /// The unix time at which the link is a day old or either certificate expires.
    pub fn renew_at(&self) -> u64 {
        self.0.renew_at
    }

    /// Whether [`Sealer::renew_at`] has come or [`MAX_MESSAGES`] is near.
    pub fn needs_renewal(&self, now: u64) -> bool {
        self.0.needs_renewal(now)
    }
}

/// The receiving half of a link.
pub struct Opener(Direction);

impl Opener {
    /// Opens the next message. One that does not open changes nothing.
    pub fn open(&mut self, sealed: &[u8]) -> Result<Vec<u8>, Error> {
        let (body, tag) = sealed
            .split_last_chunk::<OVERHEAD>()
            .ok_or(Error::Malformed(WHAT))?;
        if body.len() > MAX_MESSAGE_LEN {
            return Err(Error::TooLarge(WHAT));
        }
        let mut message = body.to_vec();
        (self.0.cipher)
            .decrypt_inout_detached(
                &self.0.nonce()?.into(),
                &[],
                message.as_mut_slice().into(),
                tag.into(),
            )
            .map_err(|_| Error::NotAuthentic(WHAT))?;
        self.0.count += 1;
        Ok(message)
    }
}

/// The responder's link until its first message opens. The hello may have been a replay.
pub struct Pending(pub(super) (Sealer, Opener));

impl Pending {
    /// Opens the first message, which proves that the initiator is really there.
    pub fn confirm(self, first: &[u8]) -> Result<(Sealer, Opener, Vec<u8>), Error> {
        let (sealer, mut opener) = self.0;
        let message = opener.open(first)?;
        Ok((sealer, opener, message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_asks_for_renewal_before_it_refuses_to_go_on() {
        let key = Secret([7; 32]);
        let (mut sealer, mut opener) = halves(&key, &key, 0, u64::MAX);
        assert!(!sealer.needs_renewal(LIFETIME - 1) && sealer.needs_renewal(LIFETIME));

        (sealer.0.count, opener.0.count) = (MAX_MESSAGES - 1, MAX_MESSAGES - 1);
        assert!(sealer.needs_renewal(0));
        let last = sealer.seal(b"last").unwrap();
        assert_eq!(opener.open(&last).unwrap(), b"last");
        assert_eq!(sealer.seal(b"more"), Err(Error::LinkExhausted));
        assert_eq!(opener.open(&last), Err(Error::LinkExhausted));
    }
}
