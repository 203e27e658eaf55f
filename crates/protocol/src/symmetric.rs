//! The hash, KDF, MAC and Seal that everything else is written in.

use alloc::vec::Vec;

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes256;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use hkdf::HkdfExtract;
use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use crate::Secret;

/// The length of Seal's tag.
pub(crate) const TAG_LEN: usize = 12;

type ShortTagGcm = AesGcm<Aes256, U12, U12>;

/// Feeds each field to `sink` behind its length.
fn delimit(fields: &[&[u8]], mut sink: impl FnMut(&[u8])) {
    for field in fields {
        sink(&(field.len() as u32).to_be_bytes());
        sink(field);
    }
}

fn delimit_labelled(label: &str, fields: &[&[u8]], mut sink: impl FnMut(&[u8])) {
    delimit(&[label.as_bytes()], &mut sink);
    delimit(fields, sink);
}

/// The message that a signature covers.
pub(crate) fn statement(label: &str, fields: &[&[u8]]) -> Vec<u8> {
    let mut message = Vec::with_capacity(256);
    delimit_labelled(label, fields, |bytes| message.extend_from_slice(bytes));
    message
}

pub(crate) fn hash(label: &str, fields: &[&[u8]]) -> [u8; 32] {
    let mut hasher = Sha256::new();
    delimit_labelled(label, fields, |bytes| hasher.update(bytes));
    hasher.finalize().into()
}

/// HKDF with the label as its salt and no info.
pub(crate) fn kdf<const N: usize>(label: &str, fields: &[&[u8]]) -> Secret<N> {
    kdf_prefix(label, fields, N)
}

/// The first `len` bytes of [`kdf`], at most `N`, and zeros after them.
pub(crate) fn kdf_prefix<const N: usize>(label: &str, fields: &[&[u8]], len: usize) -> Secret<N> {
    const { assert!(N <= 255 * 32) };
    let mut extract = HkdfExtract::<Sha256>::new(Some(label.as_bytes()));
    delimit(fields, |bytes| extract.input_ikm(bytes));
    let mut output = Secret([0; N]);
    let (_, hkdf) = extract.finalize();
    hkdf.expand(&[], &mut output.0[..len.min(N)])
        .expect("the length is checked at compile time");
    output
}

/// HMAC, cut to its first `N` bytes.
pub(crate) fn mac<const N: usize>(key: &[u8; 32], label: &str, fields: &[&[u8]]) -> [u8; N] {
    const { assert!(N <= 32) };
    let mut hmac = Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    delimit_labelled(label, fields, |bytes| hmac.update(bytes));
    let full = hmac.finalize();
    core::array::from_fn(|index| full.as_bytes()[index])
}

/// Compares in constant time.
pub(crate) fn same(a: &[u8], b: &[u8]) -> bool {
    a.ct_eq(b).into()
}

/// `bytes` ⊕ KDF(fields), which both masks and unmasks.
pub(crate) fn mask<const N: usize>(bytes: &[u8; N], label: &str, fields: &[&[u8]]) -> [u8; N] {
    let pad = kdf::<N>(label, fields);
    core::array::from_fn(|index| bytes[index] ^ pad.0[index])
}

/// Appends Seal(key; text) to `frame`, whose bytes so far are the associated data.
///
/// The nonce is zero, so `key` must seal nothing else.
pub(crate) fn seal(key: &Secret, frame: &mut Vec<u8>, text: &[u8]) {
    let header_len = frame.len();
    frame.reserve_exact(text.len() + TAG_LEN);
    frame.extend_from_slice(text);
    let (header, body) = frame.split_at_mut(header_len);
    let tag = ShortTagGcm::new((&key.0).into())
        .encrypt_inout_detached(&[0; 12].into(), header, body.into())
        .expect("nothing sealed here approaches GCM's 64 GiB");
    frame.extend(tag);
}

/// Opens the Seal that fills `frame` from `header_len` on.
pub(crate) fn open(key: &Secret, frame: &[u8], header_len: usize) -> Option<Vec<u8>> {
    let (header, sealed) = frame.split_at_checked(header_len)?;
    let (body, tag) = sealed.split_last_chunk::<TAG_LEN>()?;
    let mut text = body.to_vec();
    ShortTagGcm::new((&key.0).into())
        .decrypt_inout_detached(
            &[0; 12].into(),
            header,
            text.as_mut_slice().into(),
            tag.into(),
        )
        .ok()?;
    Some(text)
}
