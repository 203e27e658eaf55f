//! Where each meter has been. The directory forgets a former placement some time after 90 days,
//! so the provider keeps a copy.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use gridseal_api::Result;
use gridseal_api::v1::{MeterEntry, Placement};
use gridseal_runtime::Node;
use gridseal_runtime::directory::METERS;
use gridseal_store::{Span, Table, Txn, key};

use crate::Provider;

/// By meter and the time at which it left.
const FORMER: Table<Placement> = Table::new("former placements");

const COPY_INTERVAL: Duration = Duration::from_secs(86_400);
const METERS_PER_TRANSACTION: usize = 512;

/// A meter, and the times for which its use is selected.
pub(super) struct Stay {
    pub(super) meter: String,
    pub(super) times: Vec<Range<u32>>,
    pub(super) service: Service,
}

/// Decides for which of those times a sum expects data from it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Service {
    /// It was asked for by name.
    Always,
    Continuing,
    /// It is revoked, or not enrolled.
    Ended,
}

impl Stay {
    pub(super) fn always(meter: String) -> Self {
        let times = std::iter::once(0..u32::MAX).collect();
        Self {
            meter,
            times,
            service: Service::Always,
        }
    }

    /// All of the time of a meter that was chosen by where it belongs.
    pub(super) fn of(entry: MeterEntry, provider: &str) -> Self {
        // Only its present provider is told whether it is enrolled.
        let is_own = entry.placement.is_some_and(|now| now.provider == provider);
        let has_ended = is_own && entry.command_serial.is_empty();
        Self {
            service: if has_ended {
                Service::Ended
            } else {
                Service::Continuing
            },
            ..Self::always(entry.name)
        }
    }
}

/// Copies the directory's former placements, now and every day.
pub(crate) fn keep(node: &Node) {
    node.sweep(COPY_INTERVAL, METERS, |txn, _, entry| copy(txn, &entry));
}

fn copy(txn: &mut Txn, entry: &MeterEntry) -> Result<()> {
    for placement in entry.former.iter().filter(|former| !former.never_enrolled) {
        let key = key(&entry.name, placement.left_at.to_be_bytes());
        // Of two that were left in the same second, the later held no time.
        if txn.get(&FORMER, &key)?.is_none() {
            txn.put(&FORMER, key, placement);
        }
    }
    Ok(())
}

/// The meters that have been at or below `station` as this provider's customers, by name. With no
/// station, all that have been its customers. A provider keeps the entry of a meter that has left.
pub(super) async fn stays_at(provider: &Provider, station: &str) -> Result<Vec<Stay>> {
    let (mut stays, mut rest) = (Vec::new(), Some(Span::all()));
    while let Some(span) = rest {
        let (own, station) = (
            provider.node.identity().name().to_owned(),
            station.to_owned(),
        );
        let page = provider.store().read(move |txn| -> Result<_> {
            let entries = txn.scan(&METERS, span, METERS_PER_TRANSACTION)?;
            let rest = entries.last().map(|(key, _)| Span::all().after(key));
            let mut stays = Vec::new();
            for (_, entry) in entries {
                let is_here = |at: &Placement| {
                    at.provider == own && (station.is_empty() || at.route.contains(&station))
                };
                let times = times_where(txn, &entry, is_here)?;
                stays.extend((!times.is_empty()).then(|| Stay {
                    times,
                    ..Stay::of(entry, &own)
                }));
            }
            Ok((stays, rest))
        });
        let (found, after) = page.await?;
        stays.extend(found);
        rest = after;
    }
    Ok(stays)
}

/// By station, the meters that have had it as their own while they were this provider's customers.
pub(super) async fn stays_by_station(provider: &Provider) -> Result<BTreeMap<String, Vec<Stay>>> {
    let (mut stays, mut rest) = (BTreeMap::<_, Vec<_>>::new(), Some(Span::all()));
    while let Some(span) = rest {
        let own = provider.node.identity().name().to_owned();
        let page = provider.store().read(move |txn| -> Result<_> {
            let entries = txn.scan(&METERS, span, METERS_PER_TRANSACTION)?;
            let rest = entries.last().map(|(key, _)| Span::all().after(key));
            for (_, entry) in entries {
                let kept = txn.scan(&FORMER, Span::of(&entry.name), usize::MAX)?;
                let all = kept.iter().map(|(_, former)| former).chain(&entry.former);
                let stations = all.chain(&entry.placement).map(Placement::station);
                for station in BTreeSet::from_iter(stations) {
                    let is_here = |at: &Placement| at.provider == own && at.station() == station;
                    let stay = Stay {
                        times: times_where(txn, &entry, is_here)?,
                        ..Stay::always(entry.name.clone())
                    };
                    stays.entry(station.to_owned()).or_default().push(stay);
                }
            }
            Ok((stays, rest))
        });
        (stays, rest) = page.await?;
    }
    Ok(stays)
}

/// A meter's first placement also holds the time before it, for history that is loaded from files.
fn times_where(
    txn: &Txn,
    entry: &MeterEntry,
    is_selected: impl Fn(&Placement) -> bool,
) -> Result<Vec<Range<u32>>> {
    let kept = txn.scan(&FORMER, Span::of(&entry.name), usize::MAX)?;
    let all = kept.iter().map(|(_, former)| former).chain(&entry.former);
    let mut former: Vec<_> = all.filter(|former| !former.never_enrolled).collect();
    former.sort_by_key(|former| former.left_at);
    let ends = former.iter().map(|former| former.left_at.try_into());
    let ends = ends.map(|end| end.unwrap_or(u32::MAX)).chain([u32::MAX]);

    let (mut times, mut start) = (Vec::<Range<u32>>::new(), 0);
    for (placement, end) in former.iter().copied().chain(&entry.placement).zip(ends) {
        if start < end && is_selected(placement) {
            let joined = times.pop_if(|last| last.end == start);
            times.push(joined.map_or(start, |last| last.start)..end);
        }
        start = end;
    }
    Ok(times)
}

#[cfg(test)]
mod tests {
    use gridseal_store::Store;

    use super::*;

    fn placement(station: &str, left_at: u64) -> Placement {
        Placement {
            route: vec![station.into(), "aggregator".into()],
            left_at,
            ..Default::default()
        }
    }

    #[tokio::test]
    async fn a_placement_outlasts_the_directorys_memory_of_it() {
        let dir = tempfile::tempdir().unwrap();
        let store = Store::open(dir.path(), crate::STORE, 1 << 20).unwrap();
        let entry = |former, station| MeterEntry {
            name: "m".into(),
            former,
            placement: Some(placement(station, 0)),
            ..Default::default()
        };
        let mistake = Placement {
            never_enrolled: true,
            ..placement("south", 50)
        };
        let early = entry(vec![mistake, placement("north", 100)], "south");
        store.write(move |txn| copy(txn, &early)).await.unwrap();

        let late = entry(vec![placement("south", 900)], "north");
        let at = |station: &str| {
            let times = store.peek(|txn| times_where(txn, &late, |at| at.includes(station)));
            Vec::from_iter(times.unwrap().iter().map(|times| (times.start, times.end)))
        };
        assert_eq!(at("north"), [(0, 100), (900, u32::MAX)]);
        assert_eq!(at("south"), [(100, 900)]);
        assert_eq!(at("aggregator"), [(0, u32::MAX)]);
    }
}
