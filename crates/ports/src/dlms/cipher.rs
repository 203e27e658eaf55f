//! DLMS's general global ciphering: AES-128-GCM with a tag of 12 bytes, or with none.

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes128;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use zeroize::Zeroizing;

use super::axdr;
use crate::Key;
use crate::telegram::printable;

pub(super) const GENERAL_GLOBAL: u8 = 0xdb;
pub(super) const TITLE_BYTES: usize = 8;

/// Bits of the security byte.
const AUTHENTICATED: u8 = 0x10;
const ENCRYPTED: u8 = 0x20;
const BROADCAST_KEY: u8 = 0x40;

/// Every meter in Luxembourg has this authentication key, which is public.
const LUXEMBOURG: [u8; 16] = 0x0011_2233_4455_6677_8899_aabb_ccdd_eeff_u128.to_be_bytes();

/// Whether a security byte calls for suite 0 or 1, which have AES-128, and for no compression.
pub(super) fn is_known(security: u8) -> bool {
    security & (AUTHENTICATED | ENCRYPTED) != 0
        && security & !(AUTHENTICATED | ENCRYPTED | BROADCAST_KEY) <= 1
}

pub(super) struct Sealed<'a> {
    title: &'a [u8; TITLE_BYTES],
    security: u8,
    counter: &'a [u8; 4],
    body: &'a [u8],
    tag: Option<&'a [u8; 12]>,
}

impl<'a> Sealed<'a> {
    pub(super) fn parse(message: &'a [u8]) -> Option<Self> {
        let (title, mut rest) = message
            .strip_prefix(&[GENERAL_GLOBAL, TITLE_BYTES as u8])?
            .split_first_chunk()?;
        let length = axdr::length(&mut rest)?;
        let (&security, rest) = rest.get(..length)?.split_first()?;
        let (counter, rest) = rest.split_first_chunk()?;
        let (body, tag) = match security & AUTHENTICATED {
            0 => (rest, None),
            _ => rest
                .split_last_chunk()
                .map(|(body, tag)| (body, Some(tag)))?,
        };
        is_known(security).then_some(Self {
            title,
            security,
            counter,
            body,
            tag,
        })
    }

    pub(super) fn has_tag(&self) -> bool {
        self.tag.is_some()
    }

    /// A title should begin with three capitals, which noise seldom does.
    pub(super) fn names_a_maker(&self) -> bool {
        self.title[..3].iter().all(u8::is_ascii_uppercase)
    }

    /// The system title, which is the meter's own: its maker, and the rest in hex.
    pub(super) fn title(&self) -> String {
        let maker = printable(&self.title[..3])
            .filter(|_| self.names_a_maker())
            .unwrap_or("");
        format!("{maker}{}", hex::encode_upper(&self.title[maker.len()..]))
    }

    /// What `key` makes of the body, and whether a tag vouches for that.
    pub(super) fn open(&self, key: &Key, authentication: Option<&Key>) -> (Vec<u8>, bool) {
        let cipher = AesGcm::<Aes128, U12, U12>::new((&*key.0).into());
        let mut nonce = [0; 12];
        nonce[..TITLE_BYTES].copy_from_slice(self.title);
        nonce[TITLE_BYTES..].copy_from_slice(self.counter);
        let (clear, hidden) = match self.security & ENCRYPTED {
            0 => (self.body, &[][..]),
            _ => (&[][..], self.body),
        };
        let authentication = authentication.map_or(&LUXEMBOURG, |key| &*key.0);
        let associated = Zeroizing::new([&[self.security], &authentication[..], clear].concat());

        let mut text = hidden.to_vec();
        let is_authentic = self.tag.is_some_and(|tag| {
            let opened = cipher.decrypt_inout_detached(
                &nonce.into(),
                &associated,
                text.as_mut_slice().into(),
                tag.into(),
            );
            opened.is_ok()
        });
        if !is_authentic {
            // Encrypting applies the same key stream as decrypting, and asks for no tag.
            text = hidden.to_vec();
            let _unused_tag =
                cipher.encrypt_inout_detached(&nonce.into(), &[], text.as_mut_slice().into());
        }
        ([clear, &text].concat(), is_authentic)
    }
}
