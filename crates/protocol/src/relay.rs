//! One request and one answer between a meter and the registry, through a station that can
//! neither read nor alter them. It follows the Noise IK pattern.
//!
//! ```text
//! request  E, Seal(KDF(es, TH); certificate), Seal(KDF(es, ss, TH); body)
//! answer   F, Seal(KDF(es, ss, ee, se, TH); body)
//! ```
//!
//! A station can replay a request, so acting on one twice must be harmless. Only the meter that
//! made it can open any of the answers.

use alloc::vec;
use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use crate::frame::{RELAY_ANSWER, RELAY_REQUEST};
use crate::payload::MAX_MESSAGE;
use crate::symmetric::{TAG_LEN, hash, kdf, open, seal};
use crate::wire::Reader;
use crate::{CaPublicKey, Certificate, Credential, Entity, Error, PublicKey, Secret, SecretKey};

const REQUEST: &str = "relay request";
const ANSWER: &str = "relay answer";
/// The type byte and an ephemeral point.
const OPENING_LEN: usize = 33;
/// The certificate is padded, so that its length does not give the name's away.
const BODY_OFFSET: usize = OPENING_LEN + Certificate::MAX_LEN + TAG_LEN;

/// The longest body of a request.
pub const MAX_REQUEST_BODY: usize = MAX_MESSAGE - BODY_OFFSET - TAG_LEN;
/// The longest body of an answer.
pub const MAX_ANSWER_BODY: usize = MAX_MESSAGE - OPENING_LEN - TAG_LEN;

/// TH, over the registry's key and as much of each message as precedes the Seal.
fn transcript(registry: &PublicKey, request: &[u8], answer: &[u8]) -> [u8; 32] {
    hash(
        "gridseal/1/relay/transcript",
        &[&registry.to_bytes(), request, answer],
    )
}

fn certificate_key(registry: &PublicKey, es: &Secret, request: &[u8]) -> Secret {
    let transcript = transcript(registry, &request[..OPENING_LEN], &[]);
    kdf("gridseal/1/relay/certificate", &[&es.0, &transcript])
}

/// What both sides know once the request's certificate is in place.
struct Shared {
    registry: PublicKey,
    es: Secret,
    ss: Secret,
    request: Vec<u8>,
}

impl Shared {
    fn request_key(&self) -> Secret {
        let transcript = transcript(&self.registry, &self.request[..BODY_OFFSET], &[]);
        kdf(
            "gridseal/1/relay/request",
            &[&self.es.0, &self.ss.0, &transcript],
        )
    }

    fn answer_key(&self, ee: &Secret, se: &Secret, answer: &[u8]) -> Secret {
        let transcript = transcript(&self.registry, &self.request, &answer[..OPENING_LEN]);
        kdf(
            "gridseal/1/relay/answer",
            &[&self.es.0, &self.ss.0, &ee.0, &se.0, &transcript],
        )
    }
}

/// A meter that waits for the registry's answer.
pub struct Asking {
    shared: Shared,
    ephemeral: SecretKey,
    key: SecretKey,
}

impl Asking {
    /// Makes a request to the registry whose static key is `registry`.
    pub fn new(
        meter: &Credential,
        registry: &PublicKey,
        body: &[u8],
        rng: &mut impl CryptoRng,
    ) -> Result<Self, Error> {
        if body.len() > MAX_REQUEST_BODY {
            return Err(Error::TooLarge(REQUEST));
        }
        let (ephemeral, key) = (SecretKey::generate(rng), meter.key().clone());
        let (es, ss) = (ephemeral.agree(registry), key.agree(registry));
        let mut request = vec![RELAY_REQUEST];
        request.extend(ephemeral.public_key().x());
        let mut padded = meter.certificate().as_bytes().to_vec();
        padded.resize(Certificate::MAX_LEN, 0);
        seal(
            &certificate_key(registry, &es, &request),
            &mut request,
            &padded,
        );
        let mut shared = Shared {
            registry: *registry,
            es,
            ss,
            request,
        };
        seal(&shared.request_key(), &mut shared.request, body);
        Ok(Self {
            shared,
            ephemeral,
            key,
        })
    }

    /// The bytes to send, as often as need be.
    pub fn request(&self) -> &[u8] {
        &self.shared.request
    }

    /// The body of an answer to this very request. After an error the meter can go on waiting.
    pub fn open(&self, answer: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let f = PublicKey::from_x(Reader::after(RELAY_ANSWER, answer, ANSWER)?.array()?)?;
        let key = self
            .shared
            .answer_key(&self.ephemeral.agree(&f), &self.key.agree(&f), answer);
        let body = open(&key, answer, OPENING_LEN).ok_or(Error::NotAuthentic(ANSWER))?;
        Ok(Zeroizing::new(body))
    }
}

/// A request at the registry, whose sender has not been proved.
pub struct Unverified<'a> {
    key: &'a SecretKey,
    registry: PublicKey,
    request: &'a [u8],
    e: PublicKey,
    es: Secret,
    certificate: Certificate,
}

impl<'a> Unverified<'a> {
    /// Uncovers the certificate with the registry's static `key`.
    pub fn parse(request: &'a [u8], key: &'a SecretKey) -> Result<Self, Error> {
        let mut reader = Reader::after(RELAY_REQUEST, request, REQUEST)?;
        if !(BODY_OFFSET + TAG_LEN..=MAX_MESSAGE).contains(&request.len()) {
            return Err(reader.malformed());
        }
        let e = PublicKey::from_x(reader.array()?)?;
        let (registry, es) = (key.public_key(), key.agree(&e));
        let padded = open(
            &certificate_key(&registry, &es, request),
            &request[..BODY_OFFSET],
            OPENING_LEN,
        )
        .ok_or(Error::NotAuthentic(REQUEST))?;
        let mut reader = Reader::new(&padded, REQUEST);
        let certificate = Certificate::read(&mut reader)?;
        if reader.rest().iter().any(|byte| *byte != 0) {
            return Err(reader.malformed());
        }
        Ok(Self {
            key,
            registry,
            request,
            e,
            es,
            certificate,
        })
    }

    /// Who the sender claims to be. Expiry, grace and revocation are the caller's to check.
    pub fn certificate(&self) -> &Certificate {
        &self.certificate
    }

    /// Proves that the request was made with the key of that certificate, a meter's.
    pub fn verify(self, ca: &CaPublicKey) -> Result<Verified, Error> {
        if self.certificate.entity() != Entity::Meter {
            return Err(Error::WrongCertificate("a meter"));
        }
        let meter = *ca.reconstruct(self.certificate)?.public_key();
        let shared = Shared {
            registry: self.registry,
            es: self.es,
            ss: self.key.agree(&meter),
            request: self.request.to_vec(),
        };
        let body = open(&shared.request_key(), self.request, BODY_OFFSET)
            .ok_or(Error::NotAuthentic(REQUEST))?;
        Ok(Verified {
            shared,
            e: self.e,
            meter,
            body,
        })
    }
}

/// An authentic request at the registry.
pub struct Verified {
    shared: Shared,
    e: PublicKey,
    meter: PublicKey,
    body: Vec<u8>,
}

impl Verified {
    /// What the meter asked.
    pub fn body(&self) -> &[u8] {
        &self.body
    }

    /// The bytes to send back.
    pub fn answer(self, body: &[u8], rng: &mut impl CryptoRng) -> Result<Vec<u8>, Error> {
        if body.len() > MAX_ANSWER_BODY {
            return Err(Error::TooLarge(ANSWER));
        }
        let ephemeral = SecretKey::generate(rng);
        let mut answer = vec![RELAY_ANSWER];
        answer.extend(ephemeral.public_key().x());
        let (ee, se) = (ephemeral.agree(&self.e), ephemeral.agree(&self.meter));
        seal(
            &self.shared.answer_key(&ee, &se, &answer),
            &mut answer,
            body,
        );
        Ok(answer)
    }
}
