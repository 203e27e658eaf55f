//! The directory's services.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use gridseal_api::Result;
use gridseal_api::v1::ServiceEntry;
use gridseal_store::{Span, Table, Txn};

pub(super) const SERVICES: Table<ServiceEntry> = Table::new("directory services");

/// Gateways, aggregators and providers by name.
#[derive(Clone)]
pub struct Services(Arc<BTreeMap<String, ServiceEntry>>);

impl Services {
    pub(super) fn load(txn: &Txn) -> Result<Self> {
        let rows = txn.scan(&SERVICES, Span::all(), usize::MAX)?;
        Ok(Self(Arc::new(
            rows.into_iter()
                .map(|(_, service)| (service.name.clone(), service))
                .collect(),
        )))
    }

    pub fn get(&self, name: &str) -> Option<&ServiceEntry> {
        self.0.get(name)
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServiceEntry> {
        self.0.values()
    }

    /// Whether `station` is `above`, or may have forwarded to it, directly or not.
    pub fn is_at_or_below(&self, station: &str, above: &str) -> bool {
        let (mut reached, mut next) = (BTreeSet::new(), vec![station]);
        while let Some(name) = next.pop() {
            if let Some(entry) = self.get(name).filter(|_| reached.insert(name)) {
                let upstreams = entry.upstreams().chain(&entry.former_upstreams);
                next.extend(upstreams.map(String::as_str));
            }
        }
        reached.contains(above)
    }
}
