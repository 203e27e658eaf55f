//! What operators do to meters.

use gridseal_api::v1::{
    AddMeterResult, ListMetersRequest, Meter, MeterSettings, MoveMeterRequest, Standing, Suite,
};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol as protocol;
use gridseal_runtime::audit;
use gridseal_store::Txn;

use crate::Registry;
use crate::fleet::{METERS, MeterRecord, Topology};

const MAX_GROUPS: usize = 8;

/// What the meters of one request to add them share.
pub(crate) struct Addition<'a> {
    pub(crate) actor: &'a str,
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
            ..wanted
        };
        let chosen_suite = Suite::try_from(wanted.suite)
            .map_err(|_| Error::Invalid("`suite` is not one that this registry knows".into()))?;
        if let Some(meter) = txn.get(&METERS, &wanted.name)? {
            return self.add_again(txn, addition, &wanted, &meter);
        }

        let route = addition.topology.route(&wanted.station)?;
        let suite = protocol::Suite::from(chosen_suite);
        let settings = MeterSettings {
            suite: Suite::from(suite).into(),
            station: route.first().cloned().unwrap_or_default(),
            provider: addition.topology.provider(&wanted.provider)?,
            ..wanted
        };
        let mut meter = MeterRecord::new(txn, settings, route)?;
        meter.save(txn)?;
        audit::record(
            txn,
            addition.actor,
            "meter.add",
            &meter.settings.name,
            format!("{suite} {}", whereabouts(&meter)),
        )?;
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
        meter: &MeterRecord,
    ) -> Result<AddMeterResult> {
        let (held, standing) = (&meter.settings, meter.standing(self.node.revocations()));
        let agrees = (wanted.suite() == Suite::Unspecified || wanted.suite == held.suite)
            && [
                (&wanted.station, &held.station),
                (&wanted.provider, &held.provider),
            ]
            .iter()
            .all(|(wanted, held)| wanted.is_empty() || wanted == held)
            && (wanted.groups.is_empty() || wanted.groups == held.groups);
        let refuse = |why: &str| {
            Err(Error::Exists(format!(
                "the meter {} {why}",
                names::quote(&held.name)
            )))
        };
        let token = match standing {
            _ if !addition.repeatable => {
                return refuse("exists; `gridseal meter replace` gives it a new token");
            }
            _ if !agrees => return refuse("exists with other settings"),
            Standing::Revoked => {
                return refuse("is revoked; `gridseal meter replace` brings it back");
            }
            Standing::Invited => {
                audit::record(
                    txn,
                    addition.actor,
                    "meter.invite",
                    &held.name,
                    String::new(),
                )?;
                self.invite(txn, meter.subject(), addition.token_lifetime)
            }
            _ => String::new(),
        };
        Ok(AddMeterResult {
            existed: true,
            token,
            ..Default::default()
        })
    }

    pub(crate) fn move_meter(
        &self,
        txn: &mut Txn,
        actor: &str,
        request: &MoveMeterRequest,
    ) -> Result<Meter> {
        let (mut meter, topology) = (MeterRecord::load(txn, &request.name)?, Topology::load(txn)?);
        let or_held =
            |wanted: &str, held: &str| if wanted.is_empty() { held } else { wanted }.to_owned();
        let station = or_held(&request.station, &meter.settings.station);
        let provider = topology.provider(&or_held(&request.provider, &meter.settings.provider))?;
        if station != meter.settings.station || provider != meter.settings.provider {
            meter.relocate(txn, topology.route(&station)?, provider)?;
            meter.save(txn)?;
            audit::record(txn, actor, "meter.move", &request.name, whereabouts(&meter))?;
        }
        Ok(meter.describe(self.node.revocations()))
    }

    pub(crate) fn set_meter_groups(
        &self,
        txn: &mut Txn,
        actor: &str,
        name: &str,
        groups: Vec<String>,
    ) -> Result<Meter> {
        let mut meter = MeterRecord::load(txn, name)?;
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

    /// The mark comes first: it ends the meter's sessions even while the CA is away.
    pub(crate) async fn revoke_meter(&self, actor: String, name: String) -> Result<()> {
        let mark = self.write(move |_, txn| {
            let mut meter = MeterRecord::load(txn, &name)?;
            if !std::mem::replace(&mut meter.revoked, true) {
                meter.save(txn)?;
                audit::record(txn, &actor, "meter.revoke", &name, String::new())?;
            }
            let unexpired = meter
                .certificates()
                .filter(|certificate| !certificate.is_expired(time::now()));
            let serials = unexpired
                .map(|certificate| certificate.serial().0.to_vec())
                .collect();
            crate::ca::note_revocation(txn, meter.subject(), serials)
        });
        self.list_as_revoked(mark.await?).await
    }

    pub(crate) async fn replace_meter(
        &self,
        actor: String,
        name: String,
        suite: Suite,
        token_lifetime: u64,
    ) -> Result<String> {
        self.revoke_meter(actor.clone(), name.clone()).await?;
        let invite = self.write(move |registry, txn| {
            let mut meter = MeterRecord::load(txn, &name)?;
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
            && settings.name.to_lowercase().contains(&filter.search);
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

fn whereabouts(meter: &MeterRecord) -> String {
    format!(
        "at {} for {}",
        meter.settings.station, meter.settings.provider
    )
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
