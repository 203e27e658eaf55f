//! Which equipment is behind the port, remembered so that a swap is noticed across restarts.

use anyhow::{Context, Result};
use gridseal_formats::Equipment;
use gridseal_store::{Error, Store, Table};
use serde::{Deserialize, Serialize};

const SIGHTING: Table<Vec<u8>> = Table::new("p1 equipment");

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub(super) equipment: Equipment,
    /// The time of its first reading. An older capture says nothing about the present.
    pub(super) since: u32,
}

impl Sighting {
    pub(super) fn load(store: &Store) -> Result<Self> {
        let Some(json) = store.peek(|txn| txn.get(&SIGHTING, ""))? else {
            return Ok(Self::default());
        };
        serde_json::from_slice(&json).context("the stored equipment ids are damaged")
    }

    pub(super) async fn save(&self, store: &Store) -> Result<()> {
        let json = serde_json::to_vec(self)?;
        let saved = store.write(move |txn| {
            txn.use_reserve();
            txn.put(&SIGHTING, "", &json);
            Ok::<_, Error>(())
        });
        Ok(saved.await?)
    }
}
