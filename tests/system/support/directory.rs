//! Waiting for a service's directory, which follows the registry a moment behind.

use gridseal_api::v1::{MeterEntry, Role};
use gridseal_runtime::directory::METERS;

use super::insider::store_of;
use super::{System, eventually};

impl System {
    /// Waits until the service that is named after `role` has an entry for `meter` that `is_current`.
    pub(crate) async fn until_listed(
        &self,
        role: Role,
        meter: &str,
        is_current: impl Fn(MeterEntry) -> bool,
    ) {
        eventually(&format!("the {role} has heard of {meter}"), async || {
            let store = store_of(self, role, &role.to_string()).await;
            let name = meter.to_owned();
            let entry = store.read(move |txn| txn.get(&METERS, name)).await;
            entry.unwrap().is_some_and(&is_current)
        })
        .await;
    }

    /// Waits until the provider takes commands for a meter that has just enrolled.
    pub(crate) async fn until_customer(&self, meter: &str) {
        let is_enrolled = |entry: MeterEntry| !entry.command_serial.is_empty();
        self.until_listed(Role::Provider, meter, is_enrolled).await;
    }

    /// Moves a meter to `provider`, and waits until the aggregator sends its unsealed data there.
    pub(crate) async fn change_provider(&self, meter: &str, provider: &str) {
        let words = format!("meter move {meter} --provider {provider}");
        self.cli(&words).succeeds().await;
        let has_moved = |entry: MeterEntry| entry.placement.unwrap().provider == provider;
        self.until_listed(Role::Aggregator, meter, has_moved).await;
    }
}
