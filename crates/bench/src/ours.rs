//! Handshakes in Gridseal's own suites.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::link::{Hello, Initiator, Welcome};
use gridseal_protocol::meter::{Client, Profile, Timing};
use gridseal_protocol::station::{
    DirectoryEntry, Downlink, Limits, MeterKey, Received, Station, StationKeys,
};
use gridseal_protocol::{
    CaKey, CertifiedKey, Credential, Entity, Handle, Identity, LakaMaster, NeighbourhoodKey, Now,
    Purpose, RequestSecret, Serial, Suite,
};

use crate::{Contender, Cost, timed};

const START: u64 = 1_800_000_000;
const EXPIRY: u64 = 2_000_000_000;
/// The clock moves this far between handshakes, which keeps one meter within its quota.
const STEP: Duration = Duration::from_secs(5);

fn credential(ca: &CaKey, entity: Entity, name: &str, purpose: Purpose) -> Result<Credential> {
    let rng = &mut rand::rng();
    let (secret, serial) = (RequestSecret::generate(rng), Serial::generate(rng));
    let identity = Identity {
        entity,
        name,
        purpose,
        serial,
        issued: START,
        expires: EXPIRY,
    };
    Ok(secret.accept(
        &ca.issue(&secret.request(b"").verify(b"")?, &identity, rng)?,
        &ca.public_key(),
    )?)
}

/// A handshake is complete when its first record has been acknowledged, so the times cover that
/// too. The bytes are those of `start` and `reply`, since the record can carry readings.
pub(crate) fn suite(suite: Suite) -> Result<Contender> {
    let rng = &mut rand::rng();
    let (ca, handle, neighbourhood, laka) = (
        CaKey::generate(rng),
        Handle::generate(rng),
        NeighbourhoodKey::generate(rng),
        LakaMaster::generate(rng),
    );
    let meter = credential(&ca, Entity::Meter, "meter", Purpose::Suite(suite))?;
    let own = credential(&ca, Entity::Gateway, "gateway", Purpose::Suite(suite))?;
    let mut keys = StationKeys::<Accelerated>::new(neighbourhood.clone(), Some(laka.clone()));
    keys.add(&own, EXPIRY)?;

    // As at a real station: an entry is decoded from its stored form each time, but for ban's, which is cached.
    let stored = meter.certified_key().to_bytes();
    let decode = move || {
        Some(DirectoryEntry {
            suite,
            current: MeterKey::new(CertifiedKey::from_trusted_bytes(&stored).ok()?, EXPIRY),
            previous: None,
        })
    };
    let mut cached = decode().context("the entry does not decode")?;
    keys.precompute(&mut cached)?;
    let cached = (suite == Suite::Ban).then(|| Arc::new(cached));

    let profile = Profile {
        laka: (suite == Suite::Laka).then(|| laka.derive(handle, meter.certificate().serial())),
        credential: meter,
        handle,
        neighbourhood,
        station: own.certified_key().clone(),
        station_time: credential(&ca, Entity::Gateway, "gateway", Purpose::Time)?
            .certified_key()
            .clone(),
        grace: 0,
    };
    let (mut client, mut station) = (
        Client::new(profile, Timing::default())?,
        Station::new(keys, Limits::default()),
    );
    let mut now = Now {
        unix: START,
        monotonic: Duration::ZERO,
    };
    let handshake = move || {
        now = Now {
            unix: now.unix + STEP.as_secs(),
            monotonic: now.monotonic + STEP,
        };
        let (mut cost, rng) = (Cost::default(), &mut rand::rng());
        client.reconnect();
        client.send(&[])?;
        while let Some(frame) = timed(&mut cost.meter, || client.poll_transmit(now, rng)) {
            let answer = timed(&mut cost.station, || {
                match station.receive(&frame, now)? {
                    Received::Handshake(job) => {
                        let handshake = job.run(
                            |_| cached.clone().or_else(|| decode().map(Arc::new)),
                            now,
                            rng,
                        );
                        Ok(station.admit(handshake.map_err(|failure| failure.refusal)?, now)?)
                    }
                    Received::Record(record) => {
                        Ok(station.acknowledge(record.ticket, Downlink::default(), now)?)
                    }
                    _ => bail!("the meter sent neither a start nor a record"),
                }
            })?;
            if cost.bytes_up == 0 {
                (cost.bytes_up, cost.bytes_down) = (frame.len(), answer.len());
            }
            timed(&mut cost.meter, || client.receive(&answer, now))?;
        }
        Ok(cost)
    };
    Ok((suite.name(), Box::new(handshake)))
}

pub(crate) fn link() -> Result<Contender> {
    let ca = CaKey::generate(&mut rand::rng());
    let below = credential(&ca, Entity::Gateway, "gateway", Purpose::Link)?;
    let above = credential(&ca, Entity::Aggregator, "aggregator", Purpose::Link)?;
    let ca = ca.public_key();
    let handshake = move || {
        let (mut cost, rng) = (Cost::default(), &mut rand::rng());
        let initiator = timed(&mut cost.meter, || {
            Initiator::new(&below, "aggregator", START, rng)
        })?;
        let (pending, welcome) = timed(&mut cost.station, || {
            Hello::parse(initiator.hello())?.accept(&above, &ca, START, rng)
        })?;
        (cost.bytes_up, cost.bytes_down) = (initiator.hello().len(), welcome.len());
        let first = timed(&mut cost.meter, || {
            initiator
                .finish(Welcome::parse(&welcome)?, &ca, START)?
                .0
                .seal(&[])
        })?;
        timed(&mut cost.station, || pending.confirm(&first))?;
        Ok(cost)
    };
    Ok(("link", Box::new(handshake)))
}
