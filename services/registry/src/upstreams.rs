//! Changing where a gateway forwards, and making every meter's routes follow.
//!
//! The change is one small transaction, which also leaves a bookmark. The meters then follow a page
//! at a time, and the bookmark moves with them, so a registry that is killed goes on where it was.

use std::time::Duration;

use gridseal_api::v1::{MoveGatewayRequest, Role};
use gridseal_api::{Error, Result, time};
use gridseal_runtime::audit;
use gridseal_store::{Span, Store, Table, Txn};

use crate::fleet::{METERS, MemberRecord, Topology};
use crate::moves::with_standby;

/// While meters have yet to follow: the name of the last one that has, or nothing at the start.
const BOOKMARK: Table<Vec<u8>> = Table::new("rerouting");

/// Few enough that other writers hardly wait.
const METERS_PER_TRANSACTION: usize = 500;
const MAX_FORMER_UPSTREAMS: usize = 8;
const RETRY_AFTER: Duration = Duration::from_secs(30);

/// Saves and audits the change, if it is one. Call [`reroute_meters`] once it is committed.
pub(crate) fn move_gateway(
    txn: &mut Txn,
    actor: &str,
    request: &MoveGatewayRequest,
) -> Result<MemberRecord> {
    let (name, topology) = (&request.name, Topology::load(txn)?);
    let mut gateway = MemberRecord::load(txn, name)?;
    if gateway.role() != Role::Gateway {
        return Err(Error::Invalid(format!(
            "{name} is not a gateway, and only a gateway has an upstream"
        )));
    }
    let upstream = match &request.upstream[..] {
        wanted if wanted.is_empty() || wanted == gateway.upstream => gateway.upstream.clone(),
        wanted => topology.upstream(name, wanted)?,
    };
    let kept = Some(gateway.standby.clone()).filter(|standby| *standby != upstream);
    let standby = request.standby.clone().or(kept).unwrap_or_default();
    if standby != gateway.standby || standby == upstream {
        topology.check_gateway_standby(name, &upstream, &standby)?;
    }
    if (&upstream, &standby) == (&gateway.upstream, &gateway.standby) {
        return Ok(gateway);
    }

    let is_new =
        |name: &&String| !["", &gateway.upstream, &gateway.standby].contains(&name.as_str());
    let new = [&upstream, &standby].into_iter().filter(is_new);
    let routes: Vec<_> = new.flat_map(|name| topology.routes(name)).collect();
    crate::sealing::check_upstreams(txn, &gateway, &routes)?;

    let before = gateway.entry();
    let former = &mut gateway.former_upstreams;
    former.extend(before.upstreams().cloned());
    former.retain(|name| *name != upstream && *name != standby);
    former.drain(..former.len().saturating_sub(MAX_FORMER_UPSTREAMS));
    let detail = format!("to {upstream}{}", with_standby(&standby));
    (gateway.upstream, gateway.standby) = (upstream, standby);
    gateway.save(txn)?;
    txn.put(&BOOKMARK, "", &Vec::new());
    audit::record(txn, actor, "member.move", name, detail)?;
    Ok(gateway)
}

/// Returns once no meter has yet to follow. Several calls, also in other replicas, share the work.
pub(crate) async fn reroute_meters(store: Store) -> Result<()> {
    while store.read(|txn| txn.get(&BOOKMARK, "")).await?.is_some() {
        store.write(reroute_page).await?;
    }
    Ok(())
}

/// Finishes what the members file, or an earlier run, has begun.
pub(crate) async fn finish_rerouting(store: Store) {
    while let Err(error) = reroute_meters(store.clone()).await {
        tracing::warn!(%error, "cannot give meters their gateways' new routes yet");
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

fn reroute_page(txn: &mut Txn) -> Result<()> {
    let Some(last) = txn.get(&BOOKMARK, "")? else {
        return Ok(());
    };
    let meters = txn.scan(&METERS, Span::all().after(last), METERS_PER_TRANSACTION)?;
    match meters.last() {
        Some((name, _)) => txn.put(&BOOKMARK, "", name),
        None => txn.delete(&BOOKMARK, ""),
    }
    let (topology, now) = (Topology::load(txn)?, time::now());
    for (_, mut meter) in meters {
        if meter.reroute(&topology, now) {
            meter.save(txn)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use gridseal_api::v1::MeterSettings;

    use super::*;
    use crate::fleet::MeterRecord;

    const COUNT: usize = 2 * METERS_PER_TRANSACTION + 1;

    fn populate(txn: &mut Txn) -> Result<()> {
        for (role, name, upstream) in [
            (Role::Aggregator, "east", ""),
            (Role::Aggregator, "west", ""),
            (Role::Gateway, "north", "east"),
        ] {
            MemberRecord::new(txn, role, name, String::new(), upstream.into())?.save(txn)?;
        }
        let topology = Topology::load(txn)?;
        (0..COUNT).try_for_each(|number| {
            let settings = MeterSettings {
                name: number.to_string(),
                station: "north".into(),
                ..Default::default()
            };
            let placement = topology.placement(&settings);
            MeterRecord::new(txn, settings, placement)?.save(txn)
        })
    }

    async fn routed_through_west(store: &Store) -> usize {
        let mut count = 0;
        let counted = store.for_each(METERS, |_, meter| {
            let entry = meter.entry_for(Role::Aggregator, "west");
            count += usize::from(entry.is_some_and(|entry| entry.former.len() == 1));
        });
        counted.await.unwrap();
        count
    }

    #[tokio::test]
    async fn rerouting_that_is_cut_short_goes_on_and_changes_each_meter_once() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let request = MoveGatewayRequest {
            name: "north".into(),
            upstream: "west".into(),
            standby: None,
        };
        let change = move |txn: &mut Txn| move_gateway(txn, "admin", &request).map(drop);
        store.write(populate).await.unwrap();
        store.write(change.clone()).await.unwrap();
        store.write(reroute_page).await.unwrap();
        assert_eq!(routed_through_west(&store).await, METERS_PER_TRANSACTION);

        store.write(change).await.unwrap();
        finish_rerouting(store.clone()).await;
        assert_eq!(routed_through_west(&store).await, COUNT);
    }
}
