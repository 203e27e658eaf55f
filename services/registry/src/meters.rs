//! What operators do to meters.

use gridseal_api::v1::{AddMeterResult, ListMetersRequest, Meter, MeterSettings, Standing, Suite};
use gridseal_api::{Error, Result, names};
use gridseal_protocol as protocol;
use gridseal_runtime::audit;
use gridseal_store::Txn;

use crate::fleet::{METERS, MeterRecord, Topology};
use crate::moves::{self, whereabouts};
use crate::scope::{self, Reach};
use crate::{Registry, details};

const MAX_GROUPS: usize = 8;

/// What the meters of one request to add them share.
pub(crate) struct Addition<'a> {
    pub(crate) actor: &'a str,
    pub(crate) reach: Reach,
    pub(crate) topology: Topology,
    pub(crate) token_lifetime: u64,
    /// Whether a meter that is there already, with the same settings, is no error.
    pub(crate) repeatable: bool,
}

impl Registry {
    pub(crate) fn add_meter(
        &self,
        txn: &mut Txn,
        addition: &Addition,
        wanted: MeterSettings,
    ) -> Result<AddMeterResult> {
        names::check_meter(&wanted.name)?;
        let wanted = MeterSettings {
            groups: check_groups(wanted.groups)?,
            provider: addition.reach.provider(&wanted.provider)?,
            ..wanted
        };
        let chosen_suite = Suite::try_from(wanted.suite)
            .map_err(|_| Error::Invalid("`suite` is not one that this registry knows".into()))?;
        if let Some(meter) = txn.get(&METERS, &wanted.name)? {
            if !addition.reach.has_meter(&meter) {
                return Err(scope::taken(&wanted.name));
            }
            return self.add_again(txn, addition, &wanted, meter);
        }

        let station = addition.topology.station(&wanted.station)?;
        (addition.topology).check_meter_standby(&station, &wanted.standby)?;
        let suite = protocol::Suite::from(chosen_suite);
        let mut settings = MeterSettings {
            name: wanted.name.clone(),
            groups: wanted.groups.clone(),
            suite: Suite::from(suite).into(),
            station,
            standby: wanted.standby.clone(),
            provider: addition.topology.provider(&wanted.provider)?,
            ..Default::default()
        };
        let deeds = details::adopt(&mut settings, &wanted)?;
        let placement = addition.topology.placement(&settings);
        let mut meter = MeterRecord::new(txn, settings, placement)?;
        meter.save(txn)?;
        audit::record(
            txn,
            addition.actor,
            "meter.add",
            &meter.settings.name,
            format!("{suite} {}", whereabouts(&meter)),
        )?;
        details::audit(txn, addition.actor, &wanted.name, deeds)?;
        mark(txn, addition.actor, &mut meter, wanted.never_disconnect)?;
        Ok(AddMeterResult {
            token: self.invite(txn, meter.subject(), addition.token_lifetime),
            ..Default::default()
        })
    }

    fn add_again(
        &self,
        txn: &mut Txn,
        addition: &Addition,
        wanted: &MeterSettings,
        mut meter: MeterRecord,
    ) -> Result<AddMeterResult> {
        let (held, standing) = (&meter.settings, meter.standing(self.node.revocations()));
        let agrees = (wanted.suite() == Suite::Unspecified || wanted.suite == held.suite)
            && [
                (&wanted.station, &held.station),
                (&wanted.provider, &held.provider),
            ]
            .iter()
            .all(|(wanted, held)| wanted.is_empty() || wanted == held)
            && (wanted.standby.is_empty()
                || held.standby.is_empty()
                || wanted.standby == held.standby)
            && (wanted.groups.is_empty() || wanted.groups == held.groups);
        let refuse = |why: &str| {
            Err(Error::Exists(format!(
                "the meter {} {why}",
                names::quote(&held.name)
            )))
        };
        match standing {
            _ if !addition.repeatable => {
                return refuse("exists; `gridseal meter replace` gives it a new token");
            }
            _ if !agrees => return refuse("exists with other settings"),
            Standing::Revoked => {
                return refuse("is revoked; `gridseal meter replace` brings it back");
            }
            _ => {}
        }
        let deeds = details::adopt(&mut meter.settings, wanted)?;
        let mut updated = !deeds.is_empty();
        if !wanted.standby.is_empty() {
            let to = moves::Destination {
                standby: Some(&wanted.standby),
                ..Default::default()
            };
            updated |= moves::place(txn, addition.actor, &addition.topology, &mut meter, &to)?;
        }
        details::save(txn, addition.actor, &meter, deeds)?;
        // Only an admin may lift the mark, so adding again never does.
        updated |= wanted.never_disconnect && mark(txn, addition.actor, &mut meter, true)?;
        let mut token = String::new();
        if standing == Standing::Invited {
            audit::record(
                txn,
                addition.actor,
                "meter.invite",
                &wanted.name,
                String::new(),
            )?;
            token = self.invite(txn, meter.subject(), addition.token_lifetime);
        }
        Ok(AddMeterResult {
            existed: true,
            updated,
            token,
            error: String::new(),
        })
    }

    pub(crate) fn set_meter_groups(
        &self,
        txn: &mut Txn,
        reach: &Reach,
        actor: &str,
        name: &str,
        groups: Vec<String>,
    ) -> Result<Meter> {
        let mut meter = reach.meter(txn, name)?;
        meter.settings.groups = check_groups(groups)?;
        meter.save(txn)?;
        audit::record(
            txn,
            actor,
            "meter.set-groups",
            name,
            meter.settings.groups.join(" "),
        )?;
        Ok(meter.describe(self.node.revocations()))
    }

    pub(crate) async fn set_never_disconnect(
        &self,
        reach: Reach,
        actor: String,
        name: String,
        never_disconnect: bool,
    ) -> Result<Meter> {
        let marked = self.write(move |registry, txn| {
            let mut meter = reach.meter(txn, &name)?;
            mark(txn, &actor, &mut meter, never_disconnect)?;
            Ok(meter.describe(registry.node.revocations()))
        });
        marked.await
    }

    pub(crate) async fn replace_meter(
        &self,
        reach: Reach,
        actor: String,
        name: String,
        suite: Suite,
        token_lifetime: u64,
    ) -> Result<String> {
        self.revoke_meter(reach.clone(), actor.clone(), name.clone())
            .await?;
        let invite = self.write(move |registry, txn| {
            // It may have been moved to another provider while the CA was asked.
            let mut meter = reach.meter(txn, &name)?;
            if !meter.revoked {
                return Err(Error::NotReady(
                    "someone else is replacing it too; try again".into(),
                ));
            }
            if suite != Suite::Unspecified {
                meter.settings.set_suite(suite);
            }
            meter.start_over(txn)?;
            meter.save(txn)?;
            audit::record(
                txn,
                &actor,
                "meter.replace",
                &name,
                protocol::Suite::from(meter.settings.suite()).to_string(),
            )?;
            Ok(registry.invite(txn, meter.subject(), token_lifetime))
        });
        invite.await
    }

    /// Only a name that no device has held is freed. Any other stands for readings, bills and
    /// commands at providers, which the next meter of that name would inherit.
    pub(crate) async fn remove_meter(
        &self,
        reach: Reach,
        actor: String,
        name: String,
    ) -> Result<()> {
        let removed = self.write(move |_, txn| {
            let (meter, quoted) = (reach.meter(txn, &name)?, names::quote(&name));
            if meter.has_ever_enrolled() {
                return Err(Error::NotReady(format!(
                    "the meter {quoted} has enrolled, so its name stays with its readings; `gridseal meter revoke` retires it"
                )));
            }
            // Or an operator could lift the mark by adding the meter anew.
            if meter.settings.never_disconnect {
                return Err(Error::NotReady(format!(
                    "the meter {quoted} is never to be disconnected; an admin must first run `gridseal meter allow-disconnect`"
                )));
            }
            meter.delete(txn);
            audit::record(txn, &actor, "meter.remove", &name, String::new())?;
            // A restored registry may have forgotten an enrolment, and the CA has not.
            crate::ca::note_revocation(txn, meter.subject(), Vec::new())
        });
        if let Err(error) = self.list_as_revoked(vec![removed.await?]).await {
            tracing::warn!(%error, "a meter is removed while the CA is away");
        }
        Ok(())
    }

    /// The meter as operators see it, if `filter` selects it. The filter's search text is in lower case.
    pub(crate) fn select_meter(
        &self,
        filter: &ListMetersRequest,
        meter: &MeterRecord,
    ) -> Option<Meter> {
        let settings = &meter.settings;
        let placed = (filter.station.is_empty() || filter.station == settings.station)
            && (filter.provider.is_empty() || filter.provider == settings.provider)
            && (filter.group.is_empty() || settings.groups.contains(&filter.group))
            && details::matches(settings, filter);
        let meter = placed.then(|| meter.describe(self.node.revocations()))?;
        let expires_in_time = |limit: &prost_types::Timestamp| {
            meter.standing() != Standing::Revoked
                && meter
                    .expire_time
                    .is_some_and(|expiry| expiry.seconds < limit.seconds)
        };
        let selected = (filter.standing() == Standing::Unspecified
            || filter.standing == meter.standing)
            && filter.expires_before.as_ref().is_none_or(expires_in_time);
        selected.then_some(meter)
    }
}

/// Sets whether the meter is never to be disconnected, and says whether that is a change.
fn mark(txn: &mut Txn, actor: &str, meter: &mut MeterRecord, never: bool) -> Result<bool> {
    if std::mem::replace(&mut meter.settings.never_disconnect, never) == never {
        return Ok(false);
    }
    meter.save(txn)?;
    let action = match never {
        true => "meter.never-disconnect",
        false => "meter.allow-disconnect",
    };
    audit::record(txn, actor, action, &meter.settings.name, String::new())?;
    Ok(true)
}

fn check_groups(mut groups: Vec<String>) -> Result<Vec<String>> {
    groups.sort();
    groups.dedup();
    if groups.len() > MAX_GROUPS {
        return Err(Error::Invalid(format!(
            "a meter can be in at most {MAX_GROUPS} groups"
        )));
    }
    groups
        .iter()
        .try_for_each(|group| names::check_label("group", group))?;
    Ok(groups)
}
