//! Takes the engine's sealed requests to the registry directly.

use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{RelayRequest, Role};
use gridseal_client::Target;
use gridseal_engine::Enrolment;
use tokio::task::JoinSet;

use crate::transport::dialer;

const CALL_TIMEOUT: Duration = Duration::from_secs(20);

/// At most one call. Dropping it ends that.
#[derive(Default)]
pub(super) struct Call(JoinSet<Result<Vec<u8>>>);

impl Call {
    pub(super) fn begin(enrolment: &Enrolment, frame: Vec<u8>) -> Self {
        let (dialer, mut call) = (dialer(enrolment.trust()), Self::default());
        let registry = Target::only(Role::Registry, &enrolment.registry_address);
        call.0.spawn(async move {
            let mut registry = EnrollmentServiceClient::new(dialer.connect(&registry).await?);
            let answer = tokio::time::timeout(CALL_TIMEOUT, registry.relay(RelayRequest { frame }));
            Ok(answer.await??.into_inner().frame)
        });
        call
    }

    /// Waits for ever if there is no call.
    pub(super) async fn ended(&mut self) -> Result<Vec<u8>> {
        match self.0.join_next().await {
            Some(outcome) => outcome?,
            None => std::future::pending().await,
        }
    }
}
