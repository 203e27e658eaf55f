//! A meter's attributes and tenants. They are personal data: no other service is told them, and the
//! audit log, from which nothing can be erased, gets only attributes' names and dates.

use std::collections::BTreeMap;

use gridseal_api::details::{ERASED, check_attributes, check_tenant};
use gridseal_api::v1::{ListMetersRequest, Meter, MeterSettings, TenantChange};
use gridseal_api::{Error, Result, names};
use gridseal_store::Txn;

use crate::Registry;
use crate::fleet::{METERS, MeterRecord};
use crate::scope::Reach;

const MAX_TENANT_CHANGES: usize = 100;

/// A change, as the audit log gets it.
pub(crate) struct Deed {
    action: &'static str,
    detail: String,
}

impl Registry {
    pub(crate) async fn change_details(
        &self,
        reach: Reach,
        actor: String,
        name: String,
        change: impl FnOnce(&mut MeterSettings) -> Result<Option<Deed>> + Send + 'static,
    ) -> Result<Meter> {
        let changed = self.write(move |registry, txn| {
            let mut meter = reach.meter(txn, &name)?;
            let deed = change(&mut meter.settings)?;
            save(txn, &actor, &meter, Vec::from_iter(deed))?;
            Ok(meter.describe(registry.node.revocations()))
        });
        changed.await
    }
}

/// Stores a record in which only details have changed, which is no news for any directory.
pub(crate) fn save(
    txn: &mut Txn,
    actor: &str,
    meter: &MeterRecord,
    deeds: Vec<Deed>,
) -> Result<()> {
    if !deeds.is_empty() {
        txn.put(&METERS, &meter.settings.name, meter);
    }
    audit(txn, actor, &meter.settings.name, deeds)
}

pub(crate) fn audit(txn: &mut Txn, actor: &str, meter: &str, deeds: Vec<Deed>) -> Result<()> {
    let record =
        |deed: Deed| gridseal_runtime::audit::record(txn, actor, deed.action, meter, deed.detail);
    deeds.into_iter().try_for_each(record)
}

/// Adds the details of `wanted` to those that are held.
pub(crate) fn adopt(held: &mut MeterSettings, wanted: &MeterSettings) -> Result<Vec<Deed>> {
    let mut deeds = Vec::from_iter(set_attributes(held, &wanted.attributes)?);
    for change in &wanted.tenant_changes {
        deeds.extend(change_tenant(held, change)?);
    }
    Ok(deeds)
}

pub(crate) fn set_attributes(
    settings: &mut MeterSettings,
    wanted: &BTreeMap<String, String>,
) -> Result<Option<Deed>> {
    check_attributes(wanted)?;
    let mut changed = Vec::new();
    for (name, value) in wanted {
        if value.is_empty() {
            changed.extend(settings.attributes.remove(name).map(|_| format!("-{name}")));
        } else if settings
            .attributes
            .insert(name.clone(), value.clone())
            .as_ref()
            != Some(value)
        {
            changed.push(name.clone());
        }
    }
    check_attributes(&settings.attributes)?;
    Ok((!changed.is_empty()).then(|| Deed {
        action: "meter.set-attributes",
        detail: changed.join(" "),
    }))
}

pub(crate) fn change_tenant(
    settings: &mut MeterSettings,
    wanted: &TenantChange,
) -> Result<Option<Deed>> {
    check_tenant(&wanted.tenant)?;
    let changes = &mut settings.tenant_changes;
    let (place, replaced) = match find(changes, &wanted.date)? {
        Ok(place) if changes[place] == *wanted => return Ok(None),
        Ok(_) if wanted.tenant.is_empty() => {
            return Err(Error::Exists(format!(
                "a tenant moves in on {}, which ends the tenancy before; if that is wrong, `gridseal tenant undo` takes it back",
                wanted.date
            )));
        }
        Ok(place) => (place, 1),
        Err(place) => (place, 0),
    };
    // This is how a wrong date would be corrected by someone who expects it to be replaced.
    let neighbours = [changes[..place].last(), changes.get(place + replaced)];
    let kind = if wanted.tenant.is_empty() {
        "a move-out"
    } else {
        "this tenant's move-in"
    };
    if let Some(same) = neighbours
        .into_iter()
        .flatten()
        .find(|other| other.tenant == wanted.tenant)
    {
        return Err(Error::Exists(format!(
            "{kind} is already recorded on {}; if that date is wrong, `gridseal tenant undo` takes it back",
            same.date
        )));
    }
    if wanted.tenant.is_empty() && place == 0 {
        return Err(Error::Invalid(format!(
            "nobody has moved in before {}; record the move-in first",
            wanted.date
        )));
    }
    if changes.len() - replaced == MAX_TENANT_CHANGES {
        return Err(Error::Invalid(format!(
            "a meter keeps at most {MAX_TENANT_CHANGES} move-ins and move-outs; drop the oldest with `gridseal tenant undo`"
        )));
    }
    changes.splice(place..place + replaced, [wanted.clone()]);
    Ok(Some(Deed {
        action: if wanted.tenant.is_empty() {
            "tenant.move-out"
        } else {
            "tenant.move-in"
        },
        detail: format!(
            "{}{}",
            wanted.date,
            if replaced == 1 {
                ", in place of another"
            } else {
                ""
            }
        ),
    }))
}

pub(crate) fn undo_tenant_change(settings: &mut MeterSettings, date: &str) -> Result<Deed> {
    let place = find(&settings.tenant_changes, date)?.map_err(|_| {
        Error::NotFound(format!(
            "nobody moved in or out on {date}; `gridseal tenant list` shows the dates"
        ))
    })?;
    settings.tenant_changes.remove(place);
    Ok(Deed {
        action: "tenant.undo",
        detail: date.to_owned(),
    })
}

/// Where the change of `date` is, or else would be. Dates in their one spelling sort as text.
fn find(changes: &[TenantChange], date: &str) -> Result<std::result::Result<usize, usize>> {
    let parsed = date.parse::<jiff::civil::Date>();
    if !parsed.is_ok_and(|parsed| parsed.year() >= 1900 && parsed.to_string() == date) {
        return Err(Error::Invalid(format!(
            "{} is not a date; write it as 2026-01-31",
            names::quote(date)
        )));
    }
    Ok(changes.binary_search_by(|change| change.date.as_str().cmp(date)))
}

/// Erases one tenant's name, or else every detail.
pub(crate) fn erase(settings: &mut MeterSettings, tenant: Option<&str>) -> Result<Deed> {
    let action = "meter.erase-details";
    let Some(tenant) = tenant else {
        settings.attributes.clear();
        settings.tenant_changes.clear();
        return Ok(Deed {
            action,
            detail: "all".into(),
        });
    };
    let mut dates = Vec::new();
    for change in &mut settings.tenant_changes {
        if !tenant.is_empty() && change.tenant == tenant {
            change.tenant = ERASED.into();
            dates.push(change.date.clone());
        }
    }
    if dates.is_empty() {
        return Err(Error::NotFound(
            "the meter has no tenant of that name; `gridseal tenant list` shows the names".into(),
        ));
    }
    Ok(Deed {
        action,
        detail: format!("the tenant from {}", dates.join(" and ")),
    })
}

/// Whether the filter's attributes and its search text, which is in lower case, select the meter.
pub(crate) fn matches(settings: &MeterSettings, filter: &ListMetersRequest) -> bool {
    let has = |(name, value): (&String, &String)| {
        settings.attributes.get(name).map_or("", String::as_str) == value
    };
    let tenants = settings.tenant_changes.iter().map(|change| &change.tenant);
    let mut texts = [&settings.name]
        .into_iter()
        .chain(settings.attributes.values())
        .chain(tenants);
    filter.attributes.iter().all(has)
        && texts.any(|text| text.to_lowercase().contains(&filter.search))
}
