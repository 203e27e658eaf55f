//! Splits the days of a bill wherever a home changes its tenant or its provider.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;
use gridseal_api::details::ERASED;
use gridseal_api::v1::Meter;
use jiff::Timestamp;
use jiff::civil::Date;
use jiff::tz::TimeZone;

#[derive(PartialEq)]
pub(super) enum Occupant {
    /// The home has no tenancies at all, as when its owner lives there.
    Unrecorded,
    Vacant,
    Tenant(String),
}

/// Days with one occupant and one provider.
pub(super) struct Stretch {
    pub(super) days: Range<Date>,
    pub(super) occupant: Occupant,
    pub(super) provider: String,
    /// Those that may have its readings, the latest last. An unsealed reading goes to the
    /// provider of the time at which it is sent, which may be a later one.
    pub(super) holders: Vec<String>,
    /// It begins or ends with a change of provider.
    pub(super) meets_other_provider: bool,
}

pub(super) fn split(meter: &Meter, days: Range<Date>, zone: &TimeZone) -> Result<Vec<Stretch>> {
    let Some(settings) = &meter.settings else {
        return Ok(Vec::new());
    };
    let mut tenants = Vec::new();
    for change in &settings.tenant_changes {
        tenants.push((change.date.parse::<Date>()?, &change.tenant));
    }
    // Each with the day after its last. The day of a move is still the former provider's.
    let mut providers = Vec::new();
    for former in &meter.former_providers {
        let left = Timestamp::from_second(former.leave_time.unwrap_or_default().seconds)?;
        providers.push((zone.to_datetime(left).date().tomorrow()?, &former.name));
    }
    providers.push((Date::MAX, &settings.provider));

    let changes = tenants.iter().chain(&providers).map(|(day, _)| *day);
    let starts: BTreeSet<_> = changes
        .filter(|day| days.contains(day))
        .chain([days.start])
        .collect();
    let mut stretches = Vec::<Stretch>::new();
    for (start, end) in starts.iter().zip(starts.iter().skip(1).chain([&days.end])) {
        let change = tenants.iter().rfind(|(day, _)| day <= start);
        let occupant = match change {
            Some((_, tenant)) if !tenant.is_empty() => Occupant::Tenant(tenant.to_string()),
            _ if tenants.is_empty() => Occupant::Unrecorded,
            _ => Occupant::Vacant,
        };
        let since = || {
            providers
                .iter()
                .filter(|(until, _)| until > start)
                .map(|(_, name)| *name)
        };
        let provider = since().next().unwrap_or(&settings.provider).clone();
        let mut holders = Vec::<String>::new();
        for name in since() {
            holders.retain(|earlier| earlier != name);
            holders.push(name.clone());
        }
        // Two erased names need not have been the same.
        let may_differ = change.is_some_and(|(day, tenant)| day == start && *tenant == ERASED);
        let mut meets_other_provider = false;
        match stretches.last_mut() {
            Some(last) if last.provider != provider => {
                (last.meets_other_provider, meets_other_provider) = (true, true)
            }
            Some(last) if last.occupant == occupant && !may_differ => {
                last.days.end = *end;
                continue;
            }
            _ => {}
        }
        stretches.push(Stretch {
            days: *start..*end,
            occupant,
            provider,
            holders,
            meets_other_provider,
        });
    }
    Ok(stretches)
}
