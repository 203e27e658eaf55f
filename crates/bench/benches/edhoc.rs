//! The same comparison as `gridseal bench handshake`, with EDHOC (RFC 9528) in lakers beside it:
//! static Diffie-Hellman on both sides, credentials by reference, and lakers' RustCrypto back end.

use anyhow::{Result, anyhow, ensure};
use gridseal_bench::{Cost, compare, contenders, timed};
use gridseal_protocol::SecretKey;
use lakers::{
    Credential, CredentialTransfer::ByReference, EDHOCError, EDHOCMethod::StatStat, EDHOCSuite,
    EdhocInitiator, EdhocResponder, credential_check_or_fetch,
};

fn crypto() -> lakers_crypto_rustcrypto::Crypto<lakers_rand::OsRng> {
    lakers_crypto_rustcrypto::Crypto::new(lakers_rand::OsRng)
}

/// A private key, and its public key as a CWT claims set: `{2: "", 8: {1: {1: 2, 2: kid, -1: 1, -2: x, -3: y}}}`.
fn party(kid: u8) -> Result<([u8; 32], Credential), EDHOCError> {
    let key = SecretKey::generate(&mut rand::rng());
    let point = key.public_key().to_uncompressed();
    let head = [
        0xa2, 0x02, 0x60, 0x08, 0xa1, 0x01, 0xa5, 0x01, 0x02, 0x02, 0x41, kid, 0x20, 0x01, 0x21,
        0x58, 0x20,
    ];
    Ok((
        *key.to_bytes(),
        Credential::parse_ccs(
            &[&head[..], &point[1..33], &[0x22, 0x58, 0x20], &point[33..]].concat(),
        )?,
    ))
}

fn handshake(
    meter: ([u8; 32], Credential),
    station: ([u8; 32], Credential),
) -> Result<(Cost, bool), EDHOCError> {
    let mut cost = Cost::default();
    let (initiator, first) = timed(&mut cost.meter, || {
        EdhocInitiator::new(crypto(), StatStat, EDHOCSuite::CipherSuite2)
            .prepare_message_1(None, &None)
    })?;
    let (responder, second) = timed(&mut cost.station, || {
        let responder = EdhocResponder::new(crypto(), StatStat, station.0, station.1);
        responder
            .process_message_1(&first)?
            .0
            .prepare_message_2(ByReference, None, &None)
    })?;
    let (_, third, meters_key) = timed(&mut cost.meter, || {
        let (mut initiator, _, id, _) = initiator.parse_message_2(&second)?;
        initiator.set_identity(meter.0, meter.1)?;
        initiator
            .verify_message_2(credential_check_or_fetch(Some(station.1), id)?)?
            .prepare_message_3(ByReference, &None)
    })?;
    let (_, stations_key) = timed(&mut cost.station, || {
        let (responder, id, _) = responder.parse_message_3(&third)?;
        responder.verify_message_3(credential_check_or_fetch(Some(meter.1), id)?)
    })?;
    (cost.bytes_up, cost.bytes_down) = (first.len + third.len, second.len);
    Ok((cost, meters_key == stations_key))
}

fn main() -> Result<()> {
    let failed = |error| anyhow!("EDHOC failed: {error:?}");
    let (meter, station) = (party(1).map_err(failed)?, party(2).map_err(failed)?);
    let edhoc = move || {
        let (cost, agreed) = handshake(meter, station).map_err(failed)?;
        ensure!(agreed, "the two sides have different keys");
        Ok(cost)
    };
    let mut all = contenders()?;
    all.push(("edhoc", Box::new(edhoc)));
    println!(
        "{:8}{:>12}{:>10}{:>7}",
        "", "station µs", "meter µs", "bytes"
    );
    for (name, cost) in compare(all, 2000)? {
        println!(
            "{name:8}{:>12}{:>10}{:>7}",
            cost.station.as_micros(),
            cost.meter.as_micros(),
            cost.bytes_up + cost.bytes_down
        );
    }
    Ok(())
}
