//! Moving meters, one or a whole station's, and changing their standbys.

use gridseal_api::paging::Page;
use gridseal_api::v1::{MeterSettings, MoveMetersRequest, MoveMetersResponse};
use gridseal_api::{Error, Result};
use gridseal_runtime::audit;
use gridseal_store::{Span, Txn};

use crate::fleet::{METERS, MemberRecord, MeterRecord, Topology};

/// Few enough that other writers hardly wait.
const METERS_PER_CALL: u32 = 500;

/// Where a meter goes. What is not given stays as it is.
#[derive(Default)]
pub(crate) struct Destination<'a> {
    pub(crate) station: Option<&'a str>,
    pub(crate) provider: Option<&'a str>,
    /// Empty for none.
    pub(crate) standby: Option<&'a str>,
}

/// Saves and audits the change, and says whether there was one. A refusal writes nothing.
pub(crate) fn place(
    txn: &mut Txn,
    actor: &str,
    topology: &Topology,
    meter: &mut MeterRecord,
    to: &Destination,
) -> Result<bool> {
    let held = &meter.settings;
    let station = to.station.unwrap_or(&held.station);
    let kept = Some(&held.standby[..]).filter(|standby| *standby != station);
    let wanted = MeterSettings {
        station: station.to_owned(),
        standby: to.standby.or(kept).unwrap_or_default().to_owned(),
        provider: topology.provider(to.provider.unwrap_or(&held.provider))?,
        ..Default::default()
    };
    let is_new_standby = wanted.standby != held.standby;
    if is_new_standby || wanted.standby == wanted.station {
        topology.check_meter_standby(&wanted.station, &wanted.standby)?;
    }
    // Otherwise the meter would confirm a profile without it, and not ask again for a day.
    if is_new_standby && !wanted.standby.is_empty() && meter.is_enrolled() {
        crate::relay::joined(MemberRecord::load(txn, &wanted.standby)?)?;
    }
    if wanted.station != held.station || wanted.provider != held.provider {
        topology.station(&wanted.station)?;
        meter.relocate(txn, topology.placement(&wanted))?;
    } else if is_new_standby {
        meter.change_standby(txn, topology.placement(&wanted))?;
    } else {
        return Ok(false);
    }
    crate::sealing::check_way(txn, meter)?;
    meter.save(txn)?;
    let name = &meter.settings.name;
    audit::record(txn, actor, "meter.move", name, whereabouts(meter))?;
    Ok(true)
}

/// Does one page. A meter that has been changed no longer matches, so a repeat changes nothing.
pub(crate) fn take_over(
    txn: &mut Txn,
    actor: &str,
    request: &MoveMetersRequest,
) -> Result<MoveMetersResponse> {
    let (topology, former) = (Topology::load(txn)?, &request.former_station);
    if !MemberRecord::load(txn, former)?.role().is_station() {
        return Err(Error::Invalid(format!(
            "{former} is not a gateway or an aggregator; `gridseal service list` shows the roles"
        )));
    }
    let station = topology.station(&request.station)?;
    if station == *former {
        return Err(Error::Invalid(format!(
            "the meters are at {former} already; pass --station with another"
        )));
    }
    let page = Page::parse(METERS_PER_CALL, &request.page_token)?;
    let (meters, next_page_token) = txn.page(&METERS, Span::all(), &page, |meter| {
        let is_there = [&meter.settings.station, &meter.settings.standby].contains(&former);
        is_there.then_some(meter)
    })?;
    let mut response = MoveMetersResponse {
        next_page_token,
        ..Default::default()
    };
    for mut meter in meters {
        let mut to = Destination::default();
        let count = if meter.settings.station == *former {
            to.station = Some(&station);
            &mut response.moved
        } else {
            let is_own = meter.settings.station == station;
            to.standby = Some(if is_own { "" } else { &station });
            &mut response.standbys_changed
        };
        match place(txn, actor, &topology, &mut meter, &to) {
            Err(error) if is_refusal(&error) => {
                let name = meter.settings.name;
                response.errors.insert(name, error.to_string());
            }
            placed => *count += u64::from(placed?),
        }
    }
    Ok(response)
}

/// Whether it is about one meter, so that the others of the same call can go ahead.
pub(crate) fn is_refusal(error: &Error) -> bool {
    matches!(
        error,
        Error::Invalid(_) | Error::Exists(_) | Error::NotReady(_) | Error::Full(_)
    )
}

/// For the audit log.
pub(crate) fn whereabouts(meter: &MeterRecord) -> String {
    let settings = &meter.settings;
    let standby = with_standby(&settings.standby);
    format!("at {} for {}{standby}", settings.station, settings.provider)
}

/// The end of an audit entry, or nothing if `standby` is empty.
pub(crate) fn with_standby(standby: &str) -> String {
    match standby {
        "" => String::new(),
        _ => format!(" with the standby {standby}"),
    }
}
