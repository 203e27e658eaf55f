//! Meters' profiles, and the sealed exchange through which a meter refreshes its own and renews.

use std::time::Duration;

use gridseal_api::v1::{
    Grant, KeyRequests, MeterProfile, ProfileRequest, ProfileResponse, StationAccess, Suite, Trust,
};
use gridseal_api::{Error, RENEWAL_CONTEXT, Result, time};
use gridseal_protocol::relay::{Unverified, Verified};
use gridseal_protocol::{Certificate, Handle, LakaMaster, Purpose, Serial};
use gridseal_runtime::audit;
use gridseal_runtime::invitation::Answer;
use gridseal_store::Txn;
use prost::Message;
use tokio::sync::Semaphore;

use crate::enrollment::{Invitee, certificate_of, serial_of};
use crate::fleet::{MEMBERS, METERS, MemberRecord, MeterRecord};
use crate::{Registry, relay_keys};

/// A meter gets its profile whatever becomes of its renewal, and waits only five seconds for it.
const RENEWAL_PATIENCE: Duration = Duration::from_secs(2);

/// Anyone can ask for the curve work of opening a request, so little of it runs at once.
static CURVE_WORK: Semaphore = Semaphore::const_new(2);

/// The station, once it has keys for a meter to learn.
pub(crate) fn joined(station: MemberRecord) -> Result<MemberRecord> {
    match station.grant() {
        Some(_) => Ok(station),
        None => Err(Error::NotReady(format!(
            "the station {} has not joined yet; start it and try again",
            station.subject.name
        ))),
    }
}

pub(crate) fn station_of(txn: &Txn, meter: &MeterRecord) -> Result<MemberRecord> {
    joined(MemberRecord::load(txn, &meter.settings.station)?)
}

/// The meter's standby, unless it has none or that is revoked. It may have yet to join.
pub(crate) fn standby_of(txn: &Txn, meter: &MeterRecord) -> Result<Option<MemberRecord>> {
    let standby = txn.get(&MEMBERS, &meter.settings.standby)?;
    Ok(standby.filter(|standby| !standby.revoked))
}

/// What a meter that holds the certificate `serial` needs in order to reach `station`.
fn access(
    station: &MemberRecord,
    meter: &MeterRecord,
    serial: Serial,
    trust: &Trust,
) -> Result<StationAccess> {
    let absent = || Error::internal("a station lacks its keys");
    let certificate = |purpose| {
        station
            .certificate(purpose, trust, serial)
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
    Ok(StationAccess {
        station_address: station.address.clone(),
        station_certificate: certificate(Purpose::Suite(meter.settings.suite().into()))?,
        time_certificate: certificate(Purpose::Time)?,
        neighbourhood_key: secrets.neighbourhood_key.clone(),
        laka_secrets,
    })
}

fn refusal() -> Error {
    Error::Unauthenticated(
        "refused; if the meter was revoked or away past its grace period, enrol it again".into(),
    )
}

impl Registry {
    /// What a meter that holds the certificate `serial` needs in order to reach its stations.
    pub(crate) fn profile(
        &self,
        txn: &Txn,
        meter: &MeterRecord,
        serial: Serial,
    ) -> Result<MeterProfile> {
        let (station, trust) = (station_of(txn, meter)?, self.trust());
        // A standby that is being replaced must not keep the meter from renewing.
        let standby = standby_of(txn, meter)?.filter(|standby| standby.grant().is_some());
        let profile = MeterProfile {
            revision: meter.profile_revision,
            handle: meter.handle.clone(),
            provider: meter.settings.provider.clone(),
            registry_key: relay_keys::public(txn, trust.key_set_of(serial).ok_or_else(refusal)?)?,
            standby: standby
                .map(|it| access(&it, meter, serial, &trust))
                .transpose()?,
            series: crate::sealing::profile(txn, meter)?,
            ..Default::default()
        };
        Ok(profile.at(access(&station, meter, serial, &trust)?))
    }

    /// A station can replay any request, so nothing here does harm when done twice or late.
    pub(crate) async fn answer_relay(&self, frame: Vec<u8>) -> Result<Vec<u8>> {
        let held = self.read(|registry, txn| relay_keys::in_use(txn, &registry.trust()));
        let (held, identity) = (held.await?, self.node.identity());
        let opened = curve_work(move || {
            let request = held
                .iter()
                .find_map(|key| Unverified::parse(&frame, key).ok())?;
            let shown = request.certificate().clone();
            let ca = identity.trust.issuing_key_of(shown.serial()).ok()?;
            Some((shown, request.verify(&ca).ok()?))
        });
        let (shown, verified): (Certificate, Verified) = opened.await?.ok_or_else(refusal)?;
        let request = ProfileRequest::decode(verified.body()).map_err(|_| refusal())?;
        let keys = KeyRequests {
            x509: Vec::new(),
            implicit: vec![request.key_request.clone()],
        };

        let (certificate, follows) = (shown.clone(), request.trust_step.is_some());
        let found = self.read(move |registry, txn| {
            let meter = registry.holder_of(txn, &certificate)?;
            Ok((registry.key_set_for_meter(txn, &meter, follows)?, meter))
        });
        let (key_set, meter) = found.await?;
        if let Some(news) = self.note_meter(&meter, request.trust_step).await? {
            return seal(verified, news).await;
        }
        let is_wanted = !request.key_request.is_empty() && repeat(&meter, &keys).is_none();
        let changes_keys = self.trust().key_set_of(shown.serial()) < Some(key_set);
        if is_wanted && (changes_keys || is_renewable(&shown, time::now())) {
            let renewing =
                tokio::spawn(
                    self.clone()
                        .renew_meter(meter, shown.clone(), keys.clone(), key_set),
                );
            let _ = tokio::time::timeout(RENEWAL_PATIENCE, renewing).await;
        }
        let response = self
            .write(move |registry, txn| registry.refresh(txn, &shown, &request, &keys))
            .await?;
        seal(verified, response).await
    }

    /// Has `keys` certified, and keeps the grant for the answer to this request or to its repeat.
    async fn renew_meter(
        self,
        meter: MeterRecord,
        shown: Certificate,
        keys: KeyRequests,
        key_set: u32,
    ) {
        let (name, earlier) = (meter.settings.name.clone(), meter.renewal.clone());
        let renewed = async {
            let request =
                Invitee::Meter(meter).issue_request(&keys, RENEWAL_CONTEXT, Some(key_set));
            let grant = self.issuer.issue(request).await?;
            let kept = self.write(move |registry, txn| {
                let mut meter = registry.holder_of(txn, &shown)?;
                // Another request was quicker, and the meter may have its grant already.
                if meter.renewal != earlier {
                    return Ok(());
                }
                let actor = format!("meter/{}", shown.name());
                audit::record(txn, &actor, "meter.renew", shown.name(), serial_of(&grant))?;
                meter.set_certificates(&[&shown, &certificate_of(&grant)?]);
                meter.renewal = Some(Answer::new(&keys, grant));
                meter.save(txn)
            });
            kept.await
        };
        if let Err(error) = renewed.await {
            tracing::warn!(meter = name, %error, "cannot renew a meter");
        }
    }

    fn refresh(
        &self,
        txn: &mut Txn,
        shown: &Certificate,
        request: &ProfileRequest,
        keys: &KeyRequests,
    ) -> Result<ProfileResponse> {
        let mut meter = self.holder_of(txn, shown)?;
        let mut changed = meter.is_outdated() && request.revision == meter.profile_revision;
        if changed {
            meter.confirm_move();
        }
        // It is from after the backup that this registry came from, or from a thief of the issuing key.
        if meter.certificates().all(|held| held != *shown) {
            let (actor, detail) = (
                format!("meter/{}", shown.name()),
                format!("serial {}", shown.serial()),
            );
            audit::record(
                txn,
                &actor,
                "meter.unknown-certificate",
                shown.name(),
                detail,
            )?;
        }
        // Once a meter has shown its newest certificate, a stolen key of the one before is no use.
        if meter.certificates().next().as_ref() != Some(shown) {
            meter.set_certificates(&[shown]);
            changed = true;
        }
        changed |= crate::sealing::refresh(txn, &mut meter, request)?;
        let grant = repeat(&meter, keys);
        let serial = grant.as_ref().map_or(Ok(shown.serial()), |grant| {
            certificate_of(grant).map(|renewed| renewed.serial())
        })?;
        let older_profile = self.older_profile(txn, &meter, serial)?;
        changed |= std::mem::replace(&mut meter.older_profile, older_profile) != older_profile;
        if changed {
            meter.save(txn)?;
        }
        Ok(ProfileResponse {
            profile: Some(self.profile(txn, &meter, serial)?),
            grant,
            time: time::now(),
            ..Default::default()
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
        let in_grace = time::now() < shown.expires() + self.node.identity().trust.grace_seconds;
        let revoked = meter.revoked || self.node.revocations().contains(shown.serial());
        if meter.is_enrolled() && is_current && in_grace && !revoked {
            Ok(meter)
        } else {
            Err(refusal())
        }
    }
}

/// Meters ask somewhat later than this. One with a fast clock would otherwise renew until the CA
/// stops it, and then have no way to when it must.
fn is_renewable(certificate: &Certificate, now: u64) -> bool {
    now >= certificate.issued().midpoint(certificate.expires())
}

fn repeat(meter: &MeterRecord, keys: &KeyRequests) -> Option<Grant> {
    meter.renewal.as_ref()?.repeat(keys)
}

async fn seal(request: Verified, response: ProfileResponse) -> Result<Vec<u8>> {
    Ok(curve_work(move || request.answer(&response.encode_to_vec(), &mut rand::rng())).await??)
}

async fn curve_work<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    let turn = CURVE_WORK.acquire().await.map_err(Error::internal)?;
    tokio::task::spawn_blocking(move || (work(), turn).0)
        .await
        .map_err(Error::internal)
}
