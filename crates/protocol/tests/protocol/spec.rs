//! The notation of `docs/protocol.md`, written on the underlying crates and sharing no code with
//! the library. It checks the vectors, and lets tests play a party that breaks the rules.

use std::collections::VecDeque;
use std::convert::Infallible;

use aes_gcm::aead::consts::U12;
use aes_gcm::aes::Aes256;
use aes_gcm::{AeadInOut, AesGcm, KeyInit};
use gridseal_protocol::Credential;
use hmac::Mac;
use p256::ecdsa::signature::Signer;
use p256::elliptic_curve::PrimeField;
use p256::elliptic_curve::ops::Reduce;
use p256::elliptic_curve::sec1::ToSec1Point;
use p256::{FieldBytes, ProjectivePoint, Scalar};
use sha2::{Digest, Sha256};

pub(crate) type Bytes = Vec<u8>;

pub(crate) const G: ProjectivePoint = ProjectivePoint::GENERATOR;

fn fields(parts: &[&[u8]]) -> Bytes {
    let field = |part: &&[u8]| [&(part.len() as u32).to_be_bytes(), *part].concat();
    parts.iter().flat_map(field).collect()
}

fn labelled(label: &str, parts: &[&[u8]]) -> Bytes {
    [
        fields(&[format!("gridseal/1/{label}").as_bytes()]),
        fields(parts),
    ]
    .concat()
}

pub(crate) fn hash(label: &str, parts: &[&[u8]]) -> Bytes {
    Sha256::digest(labelled(label, parts)).to_vec()
}

pub(crate) fn kdf_n(len: usize, label: &str, parts: &[&[u8]]) -> Bytes {
    let mut output = vec![0; len];
    let salt = format!("gridseal/1/{label}");
    hkdf::Hkdf::<Sha256>::new(Some(salt.as_bytes()), &fields(parts))
        .expand(&[], &mut output)
        .unwrap();
    output
}

pub(crate) fn kdf(label: &str, parts: &[&[u8]]) -> Bytes {
    kdf_n(32, label, parts)
}

pub(crate) fn mac(len: usize, key: &[u8], label: &str, parts: &[&[u8]]) -> Bytes {
    let hmac = hmac::Hmac::<Sha256>::new_from_slice(key).unwrap();
    hmac.chain_update(labelled(label, parts))
        .finalize()
        .into_bytes()[..len]
        .to_vec()
}

pub(crate) fn xor(a: &[u8], b: &[u8]) -> Bytes {
    a.iter().zip(b).map(|(a, b)| a ^ b).collect()
}

pub(crate) fn mask(bytes: &[u8], label: &str, parts: &[&[u8]]) -> Bytes {
    xor(bytes, &kdf_n(bytes.len(), label, parts))
}

fn cipher(key: &[u8]) -> AesGcm<Aes256, U12, U12> {
    AesGcm::new_from_slice(key).unwrap()
}

/// `header`, then Seal(key; text).
pub(crate) fn seal(key: &[u8], header: &[u8], text: &[u8]) -> Bytes {
    let mut text = text.to_vec();
    let tag =
        cipher(key).encrypt_inout_detached(&[0; 12].into(), header, text.as_mut_slice().into());
    [header, &text, &tag.unwrap()].concat()
}

pub(crate) fn open(key: &[u8], frame: &[u8], header_len: usize) -> Option<Bytes> {
    let (header, sealed) = frame.split_at(header_len);
    let (text, tag) = sealed.split_last_chunk::<12>()?;
    let mut text = text.to_vec();
    let opened = cipher(key).decrypt_inout_detached(
        &[0; 12].into(),
        header,
        text.as_mut_slice().into(),
        tag.into(),
    );
    opened.ok().map(|()| text)
}

pub(crate) fn scalar(bytes: &[u8]) -> Scalar {
    Scalar::reduce(&FieldBytes::try_from(bytes).unwrap())
}

pub(crate) fn scalar_bytes(scalar: Scalar) -> Bytes {
    scalar.to_repr().to_vec()
}

/// Reads a SEC 1 point or a bare x.
pub(crate) fn point(bytes: &[u8]) -> ProjectivePoint {
    let sec1 = if bytes.len() == 32 {
        [&[2], bytes].concat()
    } else {
        bytes.to_vec()
    };
    p256::PublicKey::from_sec1_bytes(&sec1)
        .unwrap()
        .to_projective()
}

pub(crate) fn compressed(point: ProjectivePoint) -> Bytes {
    point.to_sec1_point(true).as_bytes().to_vec()
}

/// k·G, compressed.
pub(crate) fn public(k: &[u8]) -> Bytes {
    compressed(G * scalar(k))
}

/// The x of k·G.
pub(crate) fn x(k: &[u8]) -> Bytes {
    public(k)[1..].to_vec()
}

pub(crate) fn dh(k: &[u8], peer: &[u8]) -> Bytes {
    compressed(point(peer) * scalar(k))[1..].to_vec()
}

pub(crate) fn sign(d: &[u8], label: &str, parts: &[&[u8]]) -> Bytes {
    let key = p256::ecdsa::SigningKey::from_slice(d).unwrap();
    let signature: p256::ecdsa::Signature = key.sign(&labelled(label, parts));
    signature.to_bytes().to_vec()
}

/// A credential's d.
pub(crate) fn private(credential: &Credential) -> Bytes {
    credential.to_bytes().last_chunk::<32>().unwrap().to_vec()
}

/// Arbitrary but fixed bytes, at most 32.
pub(crate) fn sample(name: &str, len: usize) -> Bytes {
    Sha256::digest(name)[..len].to_vec()
}

/// One step of the record ratchet.
pub(crate) struct RecordKeys {
    pub(crate) locator: Bytes,
    pub(crate) uplink: Bytes,
    pub(crate) downlink: Bytes,
    pub(crate) next: Bytes,
}

impl RecordKeys {
    pub(crate) fn new(chain: &[u8]) -> Self {
        let keys = kdf_n(104, "record/step", &[chain]);
        let [locator, uplink, downlink, next] =
            [0..8, 8..40, 40..72, 72..104].map(|range| keys[range].to_vec());
        Self {
            locator,
            uplink,
            downlink,
            next,
        }
    }

    pub(crate) fn record(&self, payload: &[u8]) -> Bytes {
        seal(
            &self.uplink,
            &[&[0x20], &self.locator[..]].concat(),
            payload,
        )
    }

    pub(crate) fn ack(&self, payload: &[u8]) -> Bytes {
        seal(&self.downlink, &[0x21], payload)
    }
}

/// Whether `key` is the key of the session that `record` begins.
pub(crate) fn opens(key: &[u8], record: &[u8]) -> bool {
    open(&RecordKeys::new(key).uplink, record, 9).is_some()
}

/// Unsigned LEB128, one number after another.
pub(crate) fn varints(numbers: &[u32]) -> Bytes {
    let mut bytes = Vec::new();
    for mut number in numbers.iter().copied() {
        while number >= 128 {
            bytes.push(128 + (number % 128) as u8);
            number /= 128;
        }
        bytes.push(number as u8);
    }
    bytes
}

/// A payload of one item.
pub(crate) fn item(kind: u8, body: &[u8]) -> Bytes {
    [&[kind, u8::try_from(body.len()).unwrap()], body].concat()
}

/// A payload of one item that is sealed under the series key `k`.
pub(crate) fn sealed_item(k: &[u8], head: &[u8], contents: &[u8]) -> Bytes {
    let tag_key = kdf("seal/tag-key", &[k]);
    let tag = mac(12, &tag_key, "seal/tag", &[head, contents]);
    let masked = mask(contents, "seal/mask", &[k, &tag]);
    item(8, &[head, &tag, &masked].concat())
}

/// `said`, then its MAC under the series key `k`.
pub(crate) fn receipt(k: &[u8], said: &[u8]) -> Bytes {
    let key = kdf("seal/receipt-key", &[k]);
    [said, &mac(12, &key, "seal/receipt", &[said])].concat()
}

/// A generator that gives the listed secrets in turn, and zero for jitter.
pub(crate) struct Scripted(VecDeque<Bytes>);

pub(crate) fn scripted(draws: &[&[u8]]) -> Scripted {
    Scripted(draws.iter().map(|draw| draw.to_vec()).collect())
}

impl rand_core::TryRng for Scripted {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        Ok(0)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        Ok(0)
    }

    fn try_fill_bytes(&mut self, destination: &mut [u8]) -> Result<(), Infallible> {
        destination.copy_from_slice(&self.0.pop_front().expect("a draw that was not scripted"));
        Ok(())
    }
}

impl rand_core::TryCryptoRng for Scripted {}
