//! Revoking meters. The mark on a record comes first: it ends the meter's sessions even while the
//! CA is away.

use gridseal_api::v1::{RevokeMetersRequest, RevokeMetersResponse, RevokeRequest};
use gridseal_api::{Error, MAX_REVOCATIONS, Result, time};
use gridseal_runtime::audit;
use gridseal_store::Txn;

use crate::Registry;
use crate::fleet::MeterRecord;
use crate::scope::Reach;

/// Few enough that enrolments and renewals get their turns in between.
const METERS_PER_TRANSACTION: usize = 1000;

impl Registry {
    pub(crate) async fn revoke_meter(
        &self,
        reach: Reach,
        actor: String,
        name: String,
    ) -> Result<()> {
        let marked = self.write(move |_, txn| {
            txn.use_reserve();
            let meter = reach.meter(txn, &name)?;
            mark(txn, &actor, meter)
        });
        self.list_as_revoked(vec![marked.await?]).await
    }

    /// Unlike [`Registry::revoke_meter`], it leaves a full disk's reserve alone, which it could use up.
    pub(crate) async fn revoke_meters(
        &self,
        reach: Reach,
        actor: String,
        request: RevokeMetersRequest,
    ) -> Result<RevokeMetersResponse> {
        let RevokeMetersRequest { mut names, dry_run } = request;
        if names.len() > MAX_REVOCATIONS {
            return Err(Error::Invalid(format!(
                "send at most {MAX_REVOCATIONS} meters in one call"
            )));
        }
        names.sort_unstable();
        names.dedup();
        let (mut tally, mut unlisted) = (RevokeMetersResponse::default(), Vec::new());
        for names in names.chunks(METERS_PER_TRANSACTION) {
            let (reach, actor, names) = (reach.clone(), actor.clone(), names.to_vec());
            let marked = self.write(move |_, txn| {
                for name in names {
                    let Some(meter) = reach.find_meter(txn, &name)? else {
                        tally.unknown.push(name);
                        continue;
                    };
                    match meter.revoked {
                        true => tally.already_revoked += 1,
                        false => tally.revoked += 1,
                    }
                    if !dry_run {
                        unlisted.push(mark(txn, &actor, meter)?);
                    }
                }
                Ok((tally, unlisted))
            });
            (tally, unlisted) = marked.await?;
        }
        if !unlisted.is_empty() {
            self.list_as_revoked(unlisted).await?;
        }
        Ok(tally)
    }
}

/// Returns what the CA must list. That is asked even for a meter that has the mark already.
fn mark(txn: &mut Txn, actor: &str, mut meter: MeterRecord) -> Result<RevokeRequest> {
    if !std::mem::replace(&mut meter.revoked, true) {
        meter.save(txn)?;
        let name = &meter.settings.name;
        audit::record(txn, actor, "meter.revoke", name, String::new())?;
    }
    let serials = (meter.certificates())
        .filter(|certificate| !certificate.is_expired(time::now()))
        .map(|certificate| certificate.serial().0.to_vec())
        .collect();
    crate::ca::note_revocation(txn, meter.subject(), serials)
}
