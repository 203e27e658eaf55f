//! Meters' profiles, and the sealed exchange through which a meter refreshes its own and renews.

use gridseal_api::v1::{Grant, KeyRequests, MeterProfile, ProfileRequest, ProfileResponse, Suite};
use gridseal_api::{Error, RENEWAL_CONTEXT, Result, time};
use gridseal_protocol::relay::{Unverified, Verified};
use gridseal_protocol::{Certificate, Handle, LakaMaster, PublicKey, Purpose, SecretKey, Serial};
use gridseal_runtime::audit;
use gridseal_runtime::invitation::Answer;
use gridseal_store::{Table, Txn};
use prost::Message;
use tokio::sync::Semaphore;

use crate::Registry;
use crate::enrollment::{Invitee, certificate_of, serial_of};
use crate::fleet::{METERS, MemberRecord, MeterRecord};

const KEY: Table<Vec<u8>> = Table::new("relay key");

/// Anyone can ask for the curve work of opening a request, so little of it runs at once.
static CURVE_WORK: Semaphore = Semaphore::const_new(2);

/// The registry's static key, made on the first start.
pub(crate) fn key(txn: &mut Txn) -> Result<(SecretKey, PublicKey)> {
    let key = match txn.get(&KEY, "")? {
        Some(bytes) => SecretKey::from_bytes(&bytes)?,
        None => {
            let key = SecretKey::generate(&mut rand::rng());
            txn.put(&KEY, "", &key.to_bytes().to_vec());
            key
        }
    };
    let public = key.public_key();
    Ok((key, public))
}

/// The meter's station, once that has keys for the meter to learn.
pub(crate) fn station_of(txn: &Txn, meter: &MeterRecord) -> Result<MemberRecord> {
    let name = &meter.settings.station;
    let joined = Some(MemberRecord::load(txn, name)?).filter(|station| station.grant().is_some());
    joined.ok_or_else(|| {
        Error::NotReady(format!(
            "the station {name} has not joined yet; start it and try again"
        ))
    })
}

fn refusal() -> Error {
    Error::Unauthenticated(
        "refused; if the meter was revoked or away past its grace period, enrol it again".into(),
    )
}

impl Registry {
    /// What a meter that holds the certificate `serial` needs in order to reach its station.
    pub(crate) fn profile(
        &self,
        txn: &Txn,
        meter: &MeterRecord,
        serial: Serial,
    ) -> Result<MeterProfile> {
        let station = station_of(txn, meter)?;
        let absent = || Error::internal("a station lacks its keys");
        let certificate = |purpose| {
            station
                .certificate(purpose)
                .map(|certificate| certificate.as_bytes().to_vec())
                .ok_or_else(absent)
        };
        let secrets = station.station_secrets.as_ref().ok_or_else(absent)?;
        let laka_secrets = match meter.settings.suite() {
            Suite::Laka => LakaMaster::from_bytes(&secrets.laka_master)?
                .derive(Handle::from_bytes(&meter.handle)?, serial)
                .to_bytes()
                .to_vec(),
            _ => Vec::new(),
        };
        Ok(MeterProfile {
            revision: meter.profile_revision,
            handle: meter.handle.clone(),
            provider: meter.settings.provider.clone(),
            station_address: station.address.clone(),
            station_certificate: certificate(Purpose::Suite(meter.settings.suite().into()))?,
            time_certificate: certificate(Purpose::Time)?,
            neighbourhood_key: secrets.neighbourhood_key.clone(),
            laka_secrets,
            registry_key: self.relay_key.1.to_bytes().to_vec(),
        })
    }

    /// A station can replay any request, so nothing here does harm when done twice or late.
    pub(crate) async fn answer_relay(&self, frame: Vec<u8>) -> Result<Vec<u8>> {
        let (key, ca) = (
            self.relay_key.clone(),
            self.node.identity().anchors.issuing_key,
        );
        let opened = curve_work(move || {
            let request = Unverified::parse(&frame, &key.0).ok()?;
            Some((request.certificate().clone(), request.verify(&ca).ok()?))
        });
        let (shown, verified): (Certificate, Verified) = opened.await?.ok_or_else(refusal)?;
        let request = ProfileRequest::decode(verified.body()).map_err(|_| refusal())?;
        let keys = KeyRequests {
            x509: Vec::new(),
            implicit: vec![request.key_request.clone()],
        };

        let certificate = shown.clone();
        let meter = self
            .read(move |registry, txn| registry.holder_of(txn, &certificate))
            .await?;
        let fresh = if request.key_request.is_empty() || repeat(&meter, &keys).is_some() {
            None
        } else {
            Some(
                self.issue(Invitee::Meter(meter).issue_request(&keys, RENEWAL_CONTEXT))
                    .await?,
            )
        };
        let response = self
            .write(move |registry, txn| {
                registry.refresh(txn, &shown, request.revision, &keys, fresh)
            })
            .await?;
        Ok(
            curve_work(move || verified.answer(&response.encode_to_vec(), &mut rand::rng()))
                .await??,
        )
    }

    fn refresh(
        &self,
        txn: &mut Txn,
        shown: &Certificate,
        revision: u64,
        keys: &KeyRequests,
        fresh: Option<Grant>,
    ) -> Result<ProfileResponse> {
        let mut meter = self.holder_of(txn, shown)?;
        let mut changed = meter.is_moving() && revision == meter.profile_revision;
        if changed {
            meter.confirm_move();
        }
        if meter.certificates().all(|held| held != *shown) {
            meter.set_certificates(&[shown]);
            changed = true;
        }
        let mut grant = repeat(&meter, keys);
        if let (None, Some(fresh)) = (&grant, fresh) {
            audit::record(
                txn,
                &format!("meter/{}", shown.name()),
                "meter.renew",
                shown.name(),
                serial_of(&fresh),
            )?;
            meter.set_certificates(&[shown, &certificate_of(&fresh)?]);
            meter.renewal = Some(Answer::new(keys, fresh.clone()));
            (grant, changed) = (Some(fresh), true);
        }
        if changed {
            meter.save(txn)?;
        }
        let serial = grant.as_ref().map_or(Ok(shown.serial()), |grant| {
            certificate_of(grant).map(|renewed| renewed.serial())
        })?;
        Ok(ProfileResponse {
            profile: Some(self.profile(txn, &meter, serial)?),
            grant,
        })
    }

    /// The meter whose certificate is `shown`, if that may still be used to renew.
    fn holder_of(&self, txn: &Txn, shown: &Certificate) -> Result<MeterRecord> {
        let meter = txn.get(&METERS, shown.name())?.ok_or_else(refusal)?;
        // One that is newer than any here was issued after the backup that this registry came from.
        let is_current = meter.certificates().any(|held| held == *shown)
            || meter
                .certificates()
                .all(|held| held.issued() < shown.issued());
        let in_grace = time::now() < shown.expires() + self.node.identity().anchors.grace_seconds;
        let revoked = meter.revoked || self.node.revocations().contains(shown.serial());
        if meter.is_enrolled() && is_current && in_grace && !revoked {
            Ok(meter)
        } else {
            Err(refusal())
        }
    }
}

fn repeat(meter: &MeterRecord, keys: &KeyRequests) -> Option<Grant> {
    meter.renewal.as_ref()?.repeat(keys)
}

async fn curve_work<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let turn = CURVE_WORK.acquire().await.map_err(Error::internal)?;
    tokio::task::spawn_blocking(move || (work(), turn).0)
        .await
        .map_err(Error::internal)
}
