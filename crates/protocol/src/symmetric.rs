//! The hash, KDF, MAC and Seal that everything else is written in.

use alloc::vec::Vec;

use hkdf::HkdfExtract;
use sha2::{Digest, Sha256};

use crate::Secret;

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
    const { assert!(N <= 255 * 32) };
    let mut extract = HkdfExtract::<Sha256>::new(Some(label.as_bytes()));
    delimit(fields, |bytes| extract.input_ikm(bytes));
    let mut output = Secret([0; N]);
    let (_, hkdf) = extract.finalize();
    hkdf.expand(&[], &mut output.0)
        .expect("the length is checked at compile time");
    output
}
