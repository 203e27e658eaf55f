//! Faults 6 to 11.

use gridseal_protocol::Suite;
use gridseal_protocol::station::Refusal;
use p256::{ProjectivePoint, Scalar};

use super::{h, recorded, secret};
use crate::spec::*;
use crate::spec_suites::handshake;
use crate::world::{World, client, contains};

const IDENTITY: &[u8] = b"meter-0042";
const SENT: u8 = 100;

/// A first message of any of the papers: an ephemeral point, a time, and what vouches for them.
struct First {
    point: ProjectivePoint,
    time: u8,
    proof: Bytes,
}

/// The proof that a paper's meter computes. `r` is its ephemeral, and `station` the station's key.
fn first_message(suite: Suite, r: Scalar, station: Scalar) -> First {
    let (m, public) = (secret("meter"), G * station);
    let (point, shared) = match suite {
        // PA 1: Auth = H(r·Q_nan, R, T, I)
        Suite::Peas => (G * r, public * r),
        // (A): Y1 rests on B = u·SMpr.
        Suite::Laka => (G * r, G * (station + secret("sigma")).invert().unwrap() * r),
        // Equation 14: the hash goes under the meter's own key.
        Suite::Salem => (G * r, G * m),
        // Figure 1: A = a·m·P_BAN, and the hash goes under K = H(m·P_BAN).
        Suite::Ban => (public * m * r, public * m),
    };
    First {
        point,
        time: SENT,
        proof: h(&[&compressed(shared), &compressed(point), &[SENT], IDENTITY]),
    }
}

/// Each paper's station checks the time and the proof, and remembers nothing.
fn accepts(suite: Suite, station: Scalar, message: &First, now: u8) -> bool {
    let shared = match suite {
        Suite::Peas => message.point * station,
        Suite::Laka => message.point * (station + secret("sigma")).invert().unwrap(),
        Suite::Salem => G * secret("meter"),
        Suite::Ban => G * secret("meter") * station,
    };
    let proof = h(&[
        &compressed(shared),
        &compressed(message.point),
        &[message.time],
        IDENTITY,
    ]);
    now.abs_diff(message.time) <= 30 && proof == message.proof
}

#[test]
fn fault_06_whoever_knows_an_identity_is_authenticated() {
    let (q_nan, r) = (G * secret("station"), secret("the impostor's"));
    let proof = h(&[
        &compressed(q_nan * r),
        &compressed(G * r),
        &[SENT],
        IDENTITY,
    ]);
    assert!(accepts(
        Suite::Peas,
        secret("station"),
        &First {
            point: G * r,
            time: SENT,
            proof
        },
        SENT
    ));

    // Here the impostor knows even the handle, and gets a reply, but lacks se for a record.
    let mut world = World::new();
    let profile = world.enrol(Suite::Peas);
    let mut victim = client(&profile);
    world.deliver(&mut victim, b"");
    let notes = handshake(&world, &profile);
    world.reply_with(&notes["start"], &notes["f"]);
    let record = |se: &[u8]| {
        RecordKeys::new(&kdf(
            "peas/session",
            &[&notes["es"], se, &notes["ee"], &notes["TH"]],
        ))
        .record(b"")
    };
    for guess in [
        dh(&notes["e"], &notes["Q_m"]),
        notes["es"].clone(),
        notes["ee"].clone(),
    ] {
        assert_eq!(world.answer(&record(&guess)), Err(Refusal::UnknownSession));
    }
    assert_eq!(world.deliver(&mut victim, b"").len(), 2);
    assert!(
        world
            .answer(&record(&dh(&notes["d_m"], &notes["F"])))
            .is_ok(),
        "the meter's key does"
    );
}

#[test]
fn fault_07_both_long_term_keys_open_every_past_session() {
    let [d_sm, d_nan, r_sm, r_nan] = ["meter", "station", "r_sm", "r_nan"].map(secret);
    let (big_r_sm, big_r_nan) = (G * r_sm, G * r_nan);
    let key = |k_sm, k_nan| {
        h(&[
            &compressed(k_sm),
            &compressed(k_nan),
            &compressed(big_r_sm),
            &compressed(big_r_nan),
        ])
    };
    // PA 2: K_nan = r_nan·Q_sm + d_nan·R_sm
    let session = key(G * d_nan * r_sm, G * d_sm * r_nan + big_r_sm * d_nan);
    assert_eq!(
        key(big_r_sm * d_nan, big_r_nan * d_sm + big_r_sm * d_nan),
        session
    );

    let (notes, record) = recorded(Suite::Peas);
    let [d_m, d_s, e, f] = notes.all(["d_m", "d_s", "E", "F"]);
    let (es, se) = (dh(&d_s, &e), dh(&d_m, &f));
    let opens_with =
        |ee: &[u8]| opens(&kdf("peas/session", &[&es, &se, ee, &notes["TH"]]), &record);
    let within_reach = [
        es.clone(),
        se.clone(),
        dh(&d_m, &e),
        dh(&d_s, &f),
        dh(&d_m, &notes["Q_s"]),
        vec![],
    ];
    assert!(!within_reach.iter().any(|guess| opens_with(guess)));
    assert!(opens_with(&dh(&notes["e"], &f)), "an ephemeral key does");
}

#[test]
fn fault_08_one_leaked_ephemeral_opens_a_laka_session() {
    // (C): SK = H(SMID, NID, A, C, v·A), with identities of one byte each.
    let (u, v) = (secret("u"), secret("v"));
    let (a, c) = (compressed(G * u), compressed(G * v));
    let message =
        RecordKeys::new(&h(&[&[0x2a, 0xc3], &a, &c, &compressed(G * u * v)])).record(b"reading");
    let shared = compressed(point(&c) * u);
    let found =
        (0..=u16::MAX).find(|ids| opens(&h(&[&ids.to_be_bytes(), &a, &c, &shared]), &message));
    assert_eq!(found, Some(0x2ac3));

    // Here e and both identities are given away, and SMpr and ST are still needed, each of them.
    let (notes, record) = recorded(Suite::Laka);
    let [e, big_e, t1, smid, nk, smpr, st] =
        notes.all(["e", "E", "T1", "serial", "NK", "SMpr", "ST"]);
    let opens_with = |smpr: &[u8], st: &[u8]| {
        let l1 = kdf("laka/l1", &[&dh(&e, smpr), &smid, &nk, &big_e, &t1]);
        opens(
            &kdf(
                "laka/session",
                &[&dh(&e, &notes["F"]), &l1, st, &notes["TH"]],
            ),
            &record,
        )
    };
    assert!(!opens_with(&notes["Q_s"], &st) && !opens_with(&smpr, &nk));
    assert!(opens_with(&smpr, &st));
}

#[test]
fn fault_09_a_first_message_replayed_inside_the_window_is_accepted_again() {
    for suite in Suite::ALL {
        let (station, message) = (
            secret("station"),
            first_message(suite, secret("r"), secret("station")),
        );
        let verdicts =
            [SENT, SENT + 20, SENT + 31].map(|now| accepts(suite, station, &message, now));
        assert_eq!(verdicts, [true, true, false]);

        let mut world = World::new();
        let mut meter = world.meter(suite);
        let frames = world.deliver(&mut meter, b"");
        world.advance_secs(20);
        let before = world.station.occupancy();
        assert_eq!(world.answer(&frames[0]).unwrap(), frames[1]);
        assert_eq!(
            (world.station.occupancy(), before.pending_sessions),
            (before, 0)
        );
    }
}

#[test]
fn fault_10_one_leaked_ephemeral_gives_bans_static_secret() {
    let a = secret("a");
    let sent = first_message(Suite::Ban, a, secret("station")).point;
    assert_eq!(
        sent * a.invert().unwrap(),
        G * secret("station") * secret("meter")
    );

    let (notes, record) = recorded(Suite::Ban);
    let undone = compressed(point(&notes["E"]) * scalar(&notes["e"]).invert().unwrap());
    assert_eq!(undone[1..], compressed(G)[1..], "undoing e leaves only G");
    let ee = dh(&notes["e"], &notes["F"]);
    let opens_with = |ss: &[u8]| {
        opens(
            &kdf(
                "ban/session",
                &[&ee, &kdf("ban/static", &[ss]), &notes["TH"]],
            ),
            &record,
        )
    };
    assert!(!opens_with(&undone[1..]) && !opens_with(&dh(&notes["e"], &notes["Q_s"])));
    assert!(
        opens_with(&dh(&notes["d_m"], &notes["Q_s"])),
        "a long-term key does"
    );
}

#[test]
fn fault_11_the_identity_is_sent_in_clear() {
    // Figure 1: {ID, A, C, CT}, and then {ID, M, CT}.
    let published = ["first a", "second a"].map(|a| {
        let message = first_message(Suite::Ban, secret(a), secret("station"));
        [
            IDENTITY,
            &compressed(message.point),
            &message.proof,
            &[message.time],
        ]
        .concat()
    });
    let share_a_field = |a: &[u8], b: &[u8]| a.windows(8).any(|field| contains(b, field));
    assert!(share_a_field(&published[0], &published[1]));

    let mut world = World::new();
    let profile = world.enrol(Suite::Ban);
    let [first, second] = [(); 2].map(|()| world.deliver(&mut client(&profile), b"same").concat());
    assert!(!share_a_field(&first, &second) && !contains(&first, &profile.handle.0));
}
