//! Faults 1 to 5.

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use gridseal_protocol::station::Refusal;
use gridseal_protocol::*;
use p256::{ProjectivePoint, Scalar};

use super::{h, h_scalar, secret};
use crate::links::Pair;
use crate::spec::*;
use crate::world::{Authority, START, World, seeded};

/// Equations 6 and 7: a party's PK = a·G and SK = a + S·H(ID, PK).
struct Party {
    id: &'static [u8],
    a: Scalar,
    sk: Scalar,
}

impl Party {
    fn register(id: &'static str) -> Self {
        let (id, a) = (id.as_bytes(), secret(id));
        Self {
            id,
            a,
            sk: a + secret("S") * h_scalar(&[id, &compressed(G * a)]),
        }
    }

    fn certificate_hash(&self) -> Scalar {
        h_scalar(&[self.id, &compressed(G * self.a)])
    }

    /// PK + H(ID, PK)·PK_TTP
    fn q(&self) -> ProjectivePoint {
        G * self.a + G * secret("S") * self.certificate_hash()
    }

    /// Equations 25 to 28: B = b·G and R = b + SK·H(peer, B, t).
    fn prove(&self, peer: &Self, b: Scalar) -> Proof {
        let challenge = h_scalar(&[peer.id, &compressed(G * b), b"t"]);
        Proof {
            b: G * b,
            r: b + self.sk * challenge,
            challenge,
        }
    }
}

struct Proof {
    b: ProjectivePoint,
    r: Scalar,
    challenge: Scalar,
}

impl Proof {
    fn holds(&self, q: ProjectivePoint) -> bool {
        G * self.r == self.b + q * self.challenge
    }

    /// The same three values in one of our link frames.
    fn of(frame: &[u8], label: &str, binding: &[u8]) -> Self {
        let (signed, r) = frame.split_at(frame.len() - 32);
        let challenge = scalar(&hash(label, &[binding, signed]));
        Self {
            b: point(&signed[signed.len() - 33..]),
            r: scalar(r),
            challenge,
        }
    }
}

#[test]
fn fault_01_a_meter_computes_the_cas_secret() {
    // Equation 14 encrypts with a, so the meter must hold it beside SK.
    let meter = Party::register("meter");
    assert_eq!(
        (meter.sk - meter.a) * meter.certificate_hash().invert().unwrap(),
        secret("S")
    );

    // Here a holder has k, r and d, and even a CA whose generator is stuck uses another a each time.
    let (ca, k) = (Authority::new(1), sample("k", 32));
    let holder = RequestSecret::from_bytes(&k).unwrap();
    let request = holder.request(b"").verify(b"").unwrap();
    let [(r1, h1), (r2, h2)] = [1, 2].map(|byte| {
        let (entity, purpose, serial) = (
            Entity::Meter,
            Purpose::Suite(Suite::Salem),
            Serial([byte; 8]),
        );
        let identity = Identity {
            entity,
            name: "m",
            purpose,
            serial,
            issued: 0,
            expires: 1,
        };
        let issued = ca
            .key
            .issue(&request, &identity, &mut scripted(&[&[7; 32]]))
            .unwrap()
            .to_bytes();
        let (id, rest) = issued.split_at(issued.len() - 65);
        (
            scalar(&rest[33..]),
            scalar(&hash("certificate", &[id, &rest[..33]])),
        )
    });
    let (s, k) = (scalar(&ca.key.to_bytes()[..]), scalar(&k));
    for a in [k, r1, k + r1, scalar(&[7; 32])] {
        assert_ne!((r1 - a) * h1.invert().unwrap(), s);
    }
    assert_ne!((r1 - r2) * (h1 - h2).invert().unwrap(), s);
    let mut world = World::new();
    let mut meter = world.meter(Suite::Salem);
    assert_eq!(world.deliver(&mut meter, b"signed with d alone").len(), 4);
}

#[test]
fn fault_02_the_long_term_key_gives_every_past_link_key() {
    let (aggregator, provider) = (Party::register("aggregator"), Party::register("provider"));
    let (first, second) = (
        aggregator.prove(&provider, secret("b1")),
        provider.prove(&aggregator, secret("b2")),
    );
    let session_key = h(&[&compressed(first.b * secret("b2"))]);
    let b1 = first.r - aggregator.sk * first.challenge;
    assert_eq!(h(&[&compressed(second.b * b1)]), session_key);

    // Here the same subtraction still gives b1, which is no longer a DH key.
    let mut pair = Pair::new(1);
    let hello = pair.initiator(1).hello().to_vec();
    let (_, welcome) = pair.accept(&hello, START).unwrap();
    let batch = pair.finish(1, &welcome, START).unwrap();
    let proof = Proof::of(&hello, "link/hello", b"city");
    let b1 = proof.r - scalar(&private(&pair.gateway)) * proof.challenge;
    assert_eq!(G * b1, proof.b);
    let opens = |own: &[u8], peer: &[u8]| {
        let key = kdf(
            "link/initiator",
            &[
                &dh(own, peer),
                &hash("link/transcript", &[&hello, &welcome]),
            ],
        );
        let (text, tag) = batch.split_last_chunk::<16>().unwrap();
        let cipher = Aes256Gcm::new_from_slice(&key).unwrap();
        cipher
            .decrypt_inout_detached(
                &[0; 12].into(),
                &[],
                text.to_vec().as_mut_slice().into(),
                tag.into(),
            )
            .is_ok()
    };
    let (x2, b2) = welcome[welcome.len() - 97..welcome.len() - 32].split_at(32);
    assert!(!opens(&scalar_bytes(b1), x2) && !opens(&scalar_bytes(b1), b2));
    assert!(
        opens(&SecretKey::generate(&mut seeded(1)).to_bytes()[..], x2),
        "x1 itself does"
    );
}

#[test]
fn fault_03_a_recorded_answer_is_accepted_in_another_run() {
    let (aggregator, provider) = (Party::register("aggregator"), Party::register("provider"));
    let recorded = provider.prove(&aggregator, secret("b2"));
    // The aggregator's key in a run, if it accepts the answer. Its check has no use for b1.
    let finish = |b1: Scalar| {
        recorded
            .holds(provider.q())
            .then(|| h(&[&compressed(recorded.b * b1)]))
    };
    assert_ne!(
        finish(secret("first b1")).unwrap(),
        finish(secret("second b1")).unwrap()
    );

    let mut pair = Pair::new(1);
    let hello = pair.initiator(1).hello().to_vec();
    let (_, welcome) = pair.accept(&hello, START).unwrap();
    assert!(pair.finish(1, &welcome, START).is_ok());
    assert_eq!(
        pair.finish(2, &welcome, START),
        Err(Error::NotAuthentic("link welcome"))
    );
}

#[test]
fn fault_04_the_verification_equation_fails_honest_runs() {
    let (aggregator, provider) = (Party::register("aggregator"), Party::register("provider"));
    let honest = aggregator.prove(&provider, secret("b1"));
    // Figure 3 multiplies B by the hash as well.
    assert_ne!(G * honest.r, (honest.b + aggregator.q()) * honest.challenge);
    assert!(honest.holds(aggregator.q()));

    let mut pair = Pair::new(1);
    let hello = pair.initiator(1).hello().to_vec();
    let q = point(&pair.gateway.certified_key().public_key().to_bytes());
    assert!(Proof::of(&hello, "link/hello", b"city").holds(q));
    assert!(pair.accept(&hello, START).is_ok());
}

#[test]
fn fault_05_every_old_message_is_fresh() {
    let is_fresh = |t1: i64, t2: i64| t1 - t2 <= 30;
    assert!(is_fresh(START as i64, START as i64 + 3600));

    let mut world = World::new();
    let mut meter = world.meter(Suite::Salem);
    meter.send(b"").unwrap();
    let start = world.next_frame(&mut meter);
    world.advance_secs(3600);
    assert_eq!(world.answer(&start), Err(Refusal::Stale));
}
