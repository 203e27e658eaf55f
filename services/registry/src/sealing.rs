//! Turns sealing on for a meter, once it and every service on its way have said that they can.

use gridseal_api::v1::{DisposalAction, MeterSeries, ProfileRequest, Role};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::PublicKey;
use gridseal_store::Txn;

use crate::fleet::{MemberRecord, MeterRecord};

/// Notes that a service can carry sealed items, and a provider's key. Says whether that is a change.
pub(crate) fn note_carrier(member: &mut MemberRecord, seal_key: &[u8]) -> Result<bool> {
    if member.role() == Role::Provider {
        PublicKey::from_bytes(seal_key)?;
    } else if !seal_key.is_empty() {
        return Err(Error::Invalid("only a provider has a `seal_key`".into()));
    }
    let is_new = !member.carries_sealed || member.seal_key != seal_key;
    (member.carries_sealed, member.seal_key) = (true, seal_key.to_vec());
    Ok(is_new)
}

/// The first of `services` that may be of an earlier release. A station that has yet to join is given
/// the benefit of the doubt: the worst that it can do is to drop receipts, which meters report.
fn first_unable<'a>(
    txn: &Txn,
    services: impl Iterator<Item = &'a String>,
) -> Result<Option<String>> {
    for name in services {
        let member = MemberRecord::load(txn, name)?;
        if !member.carries_sealed && (member.grant().is_some() || member.role() == Role::Provider) {
            return Ok(Some(name.clone()));
        }
    }
    Ok(None)
}

fn obstacle(txn: &Txn, meter: &MeterRecord) -> Result<Option<String>> {
    first_unable(txn, meter.carriers())
}

fn refuse(why: &str, unable: Option<String>) -> Result<()> {
    unable.map_or(Ok(()), |service| {
        Err(Error::Invalid(format!(
            "{why}, and {service} has not said that it can carry those; start or upgrade it first"
        )))
    })
}

/// Call it after changing a meter's way, and before saving that.
pub(crate) fn check_way(txn: &Txn, meter: &MeterRecord) -> Result<()> {
    if meter.sealing.present().is_none() && meter.sealing.unsealed_before.is_none() {
        return Ok(());
    }
    let why = format!(
        "{} sends sealed readings",
        names::quote(&meter.settings.name)
    );
    refuse(&why, obstacle(txn, meter)?)
}

/// Call it before giving `gateway` the new `routes` above it.
pub(crate) fn check_upstreams(
    txn: &Txn,
    gateway: &MemberRecord,
    routes: &[Vec<String>],
) -> Result<()> {
    if !gateway.carries_sealed {
        return Ok(());
    }
    let why = format!("{} may carry sealed readings", gateway.subject.name);
    refuse(&why, first_unable(txn, routes.iter().flatten())?)
}

/// For a meter that has just enrolled. If it `has_a_past`, an earlier device may have sent unsealed
/// readings that are still on their way.
pub(crate) fn enrol(
    txn: &Txn,
    meter: &mut MeterRecord,
    can_seal: bool,
    has_a_past: bool,
) -> Result<()> {
    if can_seal && obstacle(txn, meter)?.is_none() {
        meter.begin_series(0);
        let now = if has_a_past { time::now() } else { 0 };
        meter.sealing.unsealed_before.get_or_insert(now);
    } else {
        meter.sealing.unsealed_before = None;
    }
    Ok(())
}

/// Acts on a meter's request for its profile, and says whether that changed its record.
pub(crate) fn refresh(
    txn: &Txn,
    meter: &mut MeterRecord,
    request: &ProfileRequest,
) -> Result<bool> {
    let (before, now) = (meter.sealing.clone(), time::now());
    let present = before.present().map_or(0, |series| series.id);
    // It holds a later series if this registry has been restored. A forged id must not use them up.
    let is_ahead = request.series > present && request.series < now + 86_400;
    if request.can_seal && (present == 0 || is_ahead) && obstacle(txn, meter)?.is_none() {
        meter.begin_series(if is_ahead { request.series } else { 0 });
    }
    if request.series != 0 && meter.sealing.present().is_some() {
        meter.sealing.unsealed_before.get_or_insert(now);
    }
    meter.sealing.note_counts(&request.counts);
    Ok(meter.sealing != before)
}

/// The series of a meter's profile.
pub(crate) fn profile(txn: &Txn, meter: &MeterRecord) -> Result<Vec<MeterSeries>> {
    let (mut listed, now) = (Vec::new(), time::now());
    if meter.sealing.present().is_none() {
        return Ok(listed);
    }
    for series in meter
        .sealing
        .series
        .iter()
        .filter(|series| series.is_live(now))
    {
        let provider = MemberRecord::load(txn, &series.provider)?;
        let disposal = provider.disposal.unwrap_or_default().action();
        let is_disposed_of = series.has_ended() && disposal != DisposalAction::Unspecified;
        let takes_its_past =
            series.changed_provider && meter.is_of_present_enrolment(series) && !is_disposed_of;
        listed.push(MeterSeries {
            id: series.id,
            provider_key: provider.seal_key,
            takes_before: if series.changed_provider {
                series.ended_at
            } else {
                0
            },
            closed: series.has_ended() && !takes_its_past,
            dropped: is_disposed_of && disposal == DisposalAction::Drop,
            redirected: is_disposed_of && disposal == DisposalAction::Redirect,
        });
    }
    Ok(listed)
}
