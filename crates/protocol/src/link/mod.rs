//! The `link` between two services: Schnorr-signed ephemeral Diffie-Hellman.
//!
//! | Initiator | Responder |
//! |---|---|
//! | [`Initiator::new`], send [`Initiator::hello`] | [`Hello::parse`], check the certificate, [`Hello::accept`], send the welcome |
//! | [`Welcome::parse`], check the certificate, [`Initiator::finish`] | |
//! | [`Sealer::seal`] a first message, which may be empty | [`Pending::confirm`] |
//!
//! Purpose, expiry, time, proof and the responder's name are checked here. The caller checks
//! revocation, that the peer is a kind of service it takes, and that TLS names the same one.

mod channel;

use alloc::vec;
use alloc::vec::Vec;

use p256::elliptic_curve::{Group, PrimeField};
use p256::{ProjectivePoint, Scalar};
use rand_core::CryptoRng;

pub use channel::{LIFETIME, MAX_MESSAGE_LEN, MAX_MESSAGES, OVERHEAD, Opener, Pending, Sealer};

use crate::clock::{is_fresh, stamp};
use crate::curve::{hash_to_scalar, parse_scalar};
use crate::frame::{LINK_HELLO, LINK_WELCOME};
use crate::symmetric::{hash, kdf};
use crate::wire::Reader;
use crate::{
    CaPublicKey, Certificate, Credential, DEFAULT_WINDOW, Entity, Error, PublicKey, Purpose,
    Secret, SecretKey,
};

/// What differs between the two frames.
struct Side {
    byte: u8,
    what: &'static str,
    challenge: &'static str,
}

const HELLO: Side = Side {
    byte: LINK_HELLO,
    what: "link hello",
    challenge: "gridseal/1/link/hello",
};
const WELCOME: Side = Side {
    byte: LINK_WELCOME,
    what: "link welcome",
    challenge: "gridseal/1/link/welcome",
};

fn check_certificate(certificate: &Certificate, now: u64, what: &'static str) -> Result<(), Error> {
    if certificate.purpose() != Purpose::Link || certificate.entity() == Entity::Meter {
        return Err(Error::WrongCertificate("a link"));
    }
    if certificate.is_expired(now) {
        return Err(Error::Expired(what));
    }
    Ok(())
}

/// Writes one frame. `binding` is the peer's name in a hello, and the hello in a welcome.
fn greet(
    side: &Side,
    own: &Credential,
    binding: &[u8],
    now: u64,
    rng: &mut impl CryptoRng,
) -> Result<(SecretKey, Vec<u8>), Error> {
    check_certificate(own.certificate(), now, "our link certificate")?;
    let x = SecretKey::generate(rng);
    let mut frame = vec![side.byte];
    frame.extend(own.certificate().as_bytes());
    frame.extend(stamp(now));
    frame.extend(x.public_key().x());
    // b is independent of x, and safe even if the generator repeats itself.
    let b = loop {
        let fields = [
            &own.key().to_bytes()[..],
            binding,
            &frame,
            &Secret::<32>::random(rng).0,
        ];
        if let Ok(b) = SecretKey::from_bytes(&kdf::<32>("gridseal/1/link/nonce", &fields).0) {
            break b;
        }
    };
    frame.extend(b.public_key().to_bytes());
    // R = b + d·H(...)
    let r = *b.scalar() + *own.key().scalar() * hash_to_scalar(side.challenge, &[binding, &frame]);
    frame.extend(r.to_repr());
    Ok((x, frame))
}

/// Either frame, parsed.
struct Greeting {
    frame: Vec<u8>,
    certificate: Certificate,
    time: [u8; 4],
    x: PublicKey,
    b: PublicKey,
    r: Scalar,
}

impl Greeting {
    fn parse(side: &Side, frame: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::after(side.byte, frame, side.what)?;
        let certificate = Certificate::read(&mut reader)?;
        let time = *reader.array()?;
        let x = PublicKey::from_x(reader.array()?)?;
        let b = PublicKey::from_bytes(reader.bytes(33)?)?;
        let r = parse_scalar(reader.bytes(32)?).ok_or(reader.malformed())?;
        reader.finish()?;
        Ok(Self {
            frame: frame.to_vec(),
            certificate,
            time,
            x,
            b,
            r,
        })
    }

    fn verify(&self, side: &Side, binding: &[u8], ca: &CaPublicKey, now: u64) -> Result<(), Error> {
        check_certificate(&self.certificate, now, "the peer's link certificate")?;
        if !is_fresh(&self.time, now, DEFAULT_WINDOW) {
            return Err(Error::ClockSkew);
        }
        let q = ca
            .reconstruct(self.certificate.clone())?
            .public_key()
            .point();
        let signed = &self.frame[..self.frame.len() - 32];
        let challenge = hash_to_scalar(side.challenge, &[binding, signed]);
        // R·G = B + H(...)·Q
        if ProjectivePoint::mul_by_generator(&self.r) != self.b.point() + q.mul_vartime(&challenge)
        {
            return Err(Error::NotAuthentic(side.what));
        }
        Ok(())
    }
}

/// The initiator's sending key and the responder's.
fn keys(shared: &Secret, hello: &[u8], welcome: &[u8]) -> [Secret; 2] {
    let transcript = hash("gridseal/1/link/transcript", &[hello, welcome]);
    ["gridseal/1/link/initiator", "gridseal/1/link/responder"]
        .map(|label| kdf(label, &[&shared.0, &transcript]))
}

/// A service that has said hello.
pub struct Initiator {
    x: SecretKey,
    hello: Vec<u8>,
    peer: Vec<u8>,
    own_expiry: u64,
}

impl Initiator {
    /// Greets the service named `peer`.
    pub fn new(
        own: &Credential,
        peer: &str,
        now: u64,
        rng: &mut impl CryptoRng,
    ) -> Result<Self, Error> {
        let (x, hello) = greet(&HELLO, own, peer.as_bytes(), now, rng)?;
        Ok(Self {
            x,
            hello,
            peer: peer.into(),
            own_expiry: own.certificate().expires(),
        })
    }

    /// The bytes to send.
    pub fn hello(&self) -> &[u8] {
        &self.hello
    }

    /// Verifies the welcome.
    pub fn finish(
        self,
        welcome: Welcome,
        ca: &CaPublicKey,
        now: u64,
    ) -> Result<(Sealer, Opener), Error> {
        let Welcome(peer) = welcome;
        if peer.certificate.name().as_bytes() != self.peer {
            return Err(Error::WrongCertificate("the service that was greeted"));
        }
        peer.verify(&WELCOME, &self.hello, ca, now)?;
        let [sending, receiving] = keys(&self.x.agree(&peer.x), &self.hello, &peer.frame);
        let expiry = self.own_expiry.min(peer.certificate.expires());
        Ok(channel::halves(&sending, &receiving, now, expiry))
    }
}

/// A hello that has not been verified.
pub struct Hello(Greeting);

impl Hello {
    /// Reads a hello.
    pub fn parse(frame: &[u8]) -> Result<Self, Error> {
        Greeting::parse(&HELLO, frame).map(Self)
    }

    /// Who the initiator claims to be.
    pub fn certificate(&self) -> &Certificate {
        &self.0.certificate
    }

    /// Verifies the hello, and gives the link and the welcome to send.
    pub fn accept(
        self,
        own: &Credential,
        ca: &CaPublicKey,
        now: u64,
        rng: &mut impl CryptoRng,
    ) -> Result<(Pending, Vec<u8>), Error> {
        let Self(peer) = self;
        peer.verify(&HELLO, own.certificate().name().as_bytes(), ca, now)?;
        let (x, welcome) = greet(&WELCOME, own, &peer.frame, now, rng)?;
        let [receiving, sending] = keys(&x.agree(&peer.x), &peer.frame, &welcome);
        let expiry = own.certificate().expires().min(peer.certificate.expires());
        Ok((
            Pending(channel::halves(&sending, &receiving, now, expiry)),
            welcome,
        ))
    }
}

/// A welcome that has not been verified.
pub struct Welcome(Greeting);

impl Welcome {
    /// Reads a welcome.
    pub fn parse(frame: &[u8]) -> Result<Self, Error> {
        Greeting::parse(&WELCOME, frame).map(Self)
    }

    /// Who the responder claims to be.
    pub fn certificate(&self) -> &Certificate {
        &self.0.certificate
    }
}
