//! How far each service, person and meter has followed a rotation.

use gridseal_api::Result;
use gridseal_api::paging::Page;
use gridseal_api::v1::{
    Lag, ListStragglersResponse, ProfileResponse, Role, RotationStage, Standing, Straggler, Trust,
};
use gridseal_client::Peer;
use gridseal_protocol::Serial;
use gridseal_store::{Span, Txn};

use crate::Registry;
use crate::fleet::{MEMBERS, METERS, MemberRecord, MeterRecord};

/// What the registry knows of a holder that is not marked as revoked.
struct Progress {
    name: String,
    role: Role,
    standing: Standing,
    /// Of the certificate that it was last given.
    newest: Option<Serial>,
    /// Of the certificate that it last showed, or of a station's in its profile if that is older.
    key_set: Option<u32>,
    trust_step: Option<u64>,
}

impl Progress {
    fn lag(&self, trust: &Trust) -> Option<Lag> {
        let stage = trust.stage();
        let is_activated = stage == RotationStage::Activated;
        let granted = self.newest.and_then(|serial| trust.key_set_of(serial));
        if self.newest.is_some() && granted.is_none() {
            return Some(Lag::CutOff);
        }
        match (self.standing, self.trust_step) {
            (Standing::Revoked, _) => None,
            (Standing::Invited, _) => is_activated.then_some(Lag::NotEnrolled),
            (_, None) => (stage != RotationStage::Steady).then_some(Lag::CannotLearn),
            _ if self.key_set < Some(trust.key_set) => Some(Lag::Unconfirmed),
            (_, Some(step)) if step < trust.step() => Some(Lag::Unaware),
            // A restored registry has been shown certificates that it cannot hand on.
            _ => (is_activated && self.key_set.min(granted) != Some(trust.active_key_set()))
                .then_some(Lag::NotRenewed),
        }
    }

    fn straggler(self, trust: &Trust) -> Option<Straggler> {
        Some(Straggler {
            lag: self.lag(trust)?.into(),
            at_risk: match trust.stage() {
                // Services go on showing people and meters the old keys, but not each other.
                RotationStage::Prepared => self.role.carries_readings(),
                stage => stage == RotationStage::Activated,
            },
            role: self.role.into(),
            name: self.name,
        })
    }
}

impl Registry {
    /// Notes what a member's call shows: the key set of its certificate, and the trust that it has.
    /// `also` notes more in the same write, and says whether that is a change.
    /// Returns whether it must renew, because a restore has lost its certificates under that set.
    pub(crate) async fn note_member(
        &self,
        caller: &Peer,
        trust_step: Option<u64>,
        also: impl Fn(&mut MemberRecord) -> Result<bool> + Send + 'static,
    ) -> Result<bool> {
        let trust = self.trust();
        let key_set = trust.key_set_of(caller.serial);
        let shown = (trust_step, key_set.unwrap_or_default());
        let (asked, name) = (caller.name.clone(), caller.name.clone());
        let held = self.read(move |_, txn| Ok(txn.get(&MEMBERS, asked)?));
        let Some(mut member) = held.await? else {
            return Ok(false);
        };
        let must_renew = member.grant().is_some() && member.granted_key_set(&trust) < key_set;
        if !also(&mut member)? && (member.trust_step, member.key_set) == shown {
            return Ok(must_renew);
        }
        let noted = self.write(move |_, txn| {
            txn.use_reserve();
            let mut member = MemberRecord::load(txn, &name)?;
            (member.trust_step, member.key_set) = shown;
            also(&mut member)?;
            member.save(txn)
        });
        noted.await.map(|()| must_renew)
    }

    /// Notes which trust a meter says that it has, and returns the whole answer to it if that is out
    /// of date. The CA's keys and a profile do not both fit in one.
    pub(crate) async fn note_meter(
        &self,
        meter: &MeterRecord,
        trust_step: Option<u64>,
    ) -> Result<Option<ProfileResponse>> {
        // A station can replay an old request, so the step only rises.
        if trust_step > meter.trust_step {
            let subject = meter.subject();
            let noted = self.write(move |_, txn| {
                let mut meter = MeterRecord::load(txn, &subject.name)?;
                if meter.subject() != subject {
                    return Ok(());
                }
                meter.trust_step = meter.trust_step.max(trust_step);
                meter.save(txn)
            });
            noted.await?;
        }
        let trust = self.trust();
        let is_behind = trust_step.is_some_and(|step| step < trust.step());
        Ok(is_behind.then(|| ProfileResponse {
            trust: Some(trust),
            time: gridseal_api::time::now(),
            ..Default::default()
        }))
    }

    /// The key set for a meter's next certificate. Its profile is all under that same set, so it
    /// moves only if it `follows` the rotation and its stations have moved.
    pub(crate) fn key_set_for_meter(
        &self,
        txn: &Txn,
        meter: &MeterRecord,
        follows: bool,
    ) -> Result<u32> {
        let identity = self.node.identity();
        let (trust, active) = (&identity.trust, identity.trust.active_key_set());
        let held = meter.certificates().next();
        let held = held.and_then(|certificate| trust.key_set_of(certificate.serial()));
        let present = held.unwrap_or(trust.key_set);
        if !follows || present == active {
            return Ok(present);
        }
        let has_moved = |station: &MemberRecord| {
            station.key_set == active && station.granted_key_set(trust) == Some(active)
        };
        // A meter soon refuses commands under the old keys, so its provider must have the new ones too.
        let provider = MemberRecord::load(txn, &meter.settings.provider)?;
        let have_moved = stations_of(txn, meter)?.iter().all(has_moved)
            && (provider.revoked || has_moved(&provider));
        Ok(if have_moved { active } else { present })
    }

    /// The key set of the stations' certificates in the profile for the meter's certificate `serial`,
    /// if it is older than that certificate's.
    pub(crate) fn older_profile(
        &self,
        txn: &Txn,
        meter: &MeterRecord,
        serial: Serial,
    ) -> Result<Option<u32>> {
        let trust = self.trust();
        let oldest = (stations_of(txn, meter)?.iter())
            .filter(|station| station.grant().is_some())
            .map(|station| station.granted_key_set(&trust).unwrap_or_default())
            .min();
        Ok(oldest.filter(|oldest| Some(*oldest) < trust.key_set_of(serial)))
    }

    pub(super) fn stragglers(&self, txn: &Txn, page: &Page) -> Result<ListStragglersResponse> {
        let (trust, mut stragglers) = (self.trust(), Vec::new());
        if page.resume.is_none() {
            stragglers = self.straggling_members(txn, &trust)?;
        }
        let (meters, next_page_token) = txn.page(&METERS, Span::all(), page, |meter| {
            self.progress_of_meter(meter, &trust)?.straggler(&trust)
        })?;
        stragglers.extend(meters);
        Ok(ListStragglersResponse {
            stragglers,
            next_page_token,
        })
    }

    pub(super) fn have_services_followed(&self, txn: &Txn) -> Result<bool> {
        let identity = self.node.identity();
        let is_awaited = |member: &Straggler| {
            member.role().carries_readings()
                && matches!(member.lag(), Lag::Unaware | Lag::NotRenewed)
        };
        let members = self.straggling_members(txn, &identity.trust)?;
        Ok(identity.is_under_active_keys() && !members.iter().any(is_awaited))
    }

    fn straggling_members(&self, txn: &Txn, trust: &Trust) -> Result<Vec<Straggler>> {
        let members = txn.scan(&MEMBERS, Span::all(), usize::MAX)?.into_iter();
        Ok(members
            .filter_map(|(_, member)| self.progress_of_member(member)?.straggler(trust))
            .collect())
    }

    fn progress_of_member(&self, member: MemberRecord) -> Option<Progress> {
        let is_issuer = matches!(member.role(), Role::Ca | Role::Registry);
        (!member.revoked && !is_issuer).then(|| Progress {
            role: member.role(),
            standing: member.standing(self.node.revocations()),
            newest: member.newest().map(|(serial, _)| serial),
            key_set: Some(member.key_set),
            trust_step: member.trust_step,
            name: member.subject.name.clone(),
        })
    }

    fn progress_of_meter(&self, meter: MeterRecord, trust: &Trust) -> Option<Progress> {
        let serials: Vec<_> = meter.certificates().map(|it| it.serial()).collect();
        let shown = serials.first().and_then(|serial| trust.key_set_of(*serial));
        (!meter.revoked).then(|| Progress {
            role: Role::Meter,
            standing: meter.standing(self.node.revocations()),
            newest: serials.last().copied(),
            key_set: shown.min(meter.older_profile.or(shown)),
            trust_step: meter.trust_step,
            name: meter.settings.name.clone(),
        })
    }
}

/// The meter's station and standby, but for any that is revoked.
fn stations_of(txn: &Txn, meter: &MeterRecord) -> Result<Vec<MemberRecord>> {
    let mut stations = Vec::new();
    for name in [&meter.settings.station, &meter.settings.standby] {
        stations.extend(txn.get(&MEMBERS, name)?.filter(|station| !station.revoked));
    }
    Ok(stations)
}

#[cfg(test)]
mod tests {
    use gridseal_api::draw_serial;
    use gridseal_api::v1::KeySet;

    use super::*;

    #[test]
    fn a_holder_lags_while_anything_of_it_is_under_the_old_keys() {
        let activated = Trust {
            next: Some(KeySet {
                number: 1,
                ..Default::default()
            }),
            next_is_active: true,
            ..Default::default()
        };
        let retired = Trust {
            key_set: 1,
            ..Default::default()
        };
        for (shown, granted, lags) in [
            (1, 1, [None, Some(Lag::Unaware)]),
            (1, 0, [Some(Lag::NotRenewed), Some(Lag::CutOff)]),
            (0, 1, [Some(Lag::NotRenewed), Some(Lag::Unconfirmed)]),
        ] {
            let progress = Progress {
                name: String::new(),
                role: Role::Gateway,
                standing: Standing::Enrolled,
                newest: Some(draw_serial(granted)),
                key_set: Some(shown),
                trust_step: Some(activated.step()),
            };
            assert_eq!(
                [&activated, &retired].map(|trust| progress.lag(trust)),
                lags
            );
        }
    }
}
