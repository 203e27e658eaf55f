use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use gridseal_api::hash_secret;
use gridseal_api::paging::MAX_SIZE;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{AddMetersRequest, EnrollRequest, JoinToken, MeterSettings, Role};
use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Handle, LakaSecrets};
use gridseal_runtime::identity::NewKeys;
use indicatif::ProgressBar;
use tonic::transport::Channel;

use super::Options;
use crate::Connection;

const AT_ONCE: usize = 200;

pub(super) fn name(number: u32) -> String {
    format!("meter-{number:07}")
}

/// Adds and enrols the meters through the registry's API. Their keys stay in memory.
pub(super) async fn fleet(
    connection: &Connection,
    options: &Options,
    progress: &ProgressBar,
) -> Result<Vec<Profile>> {
    let (mut registry, channel) = (
        connection.registry().await?,
        connection.registry_channel().await?,
    );
    let first_profile = Arc::new(OnceLock::new());
    let mut profiles = Vec::with_capacity(options.meters as usize);
    for first in (0..options.meters).step_by(MAX_SIZE as usize) {
        let settings = |number| MeterSettings {
            name: name(number),
            suite: options.suite.into(),
            ..Default::default()
        };
        let meters = (first..options.meters)
            .take(MAX_SIZE as usize)
            .map(settings)
            .collect();
        let added = registry
            .add_meters(AddMetersRequest {
                meters,
                ..Default::default()
            })
            .await?
            .into_inner()
            .results;
        ensure!(
            added.iter().all(|result| result.error.is_empty()),
            "the registry refused a meter"
        );
        let mut enrolled = stream::iter(added)
            .map(|result| tokio::spawn(enrol(channel.clone(), result.token, first_profile.clone())))
            .buffered(AT_ONCE);
        while let Some(profile) = enrolled.try_next().await? {
            profiles.push(profile?);
            progress.inc(1);
        }
    }
    Ok(profiles)
}

async fn enrol(registry: Channel, token: String, first: Arc<OnceLock<Profile>>) -> Result<Profile> {
    let (secret, keys) = (
        token.parse::<JoinToken>()?.secret,
        NewKeys::generate(Role::Meter)?,
    );
    let request = EnrollRequest {
        keys: Some(keys.requests(&hash_secret(&secret))?),
        secret,
        ..Default::default()
    };
    let answer = EnrollmentServiceClient::new(registry)
        .enroll(request)
        .await?
        .into_inner();
    let trust = answer.trust.unwrap_or_default();
    let credential = keys
        .accept(&answer.grant.unwrap_or_default(), &trust)?
        .pop()
        .context("there is no certificate")?;
    let told = answer.profile.unwrap_or_default();
    let Some(first) = first.get() else {
        let profile = told.for_client(credential, &trust)?;
        let _ = first.set(profile.clone());
        return Ok(profile);
    };
    // All have one station, whose keys cost two scalar multiplications to work out.
    let laka = first
        .laka
        .as_ref()
        .map(|_| LakaSecrets::from_bytes(&told.laka_secrets));
    Ok(Profile {
        credential,
        handle: Handle::from_bytes(&told.handle)?,
        laka: laka.transpose()?,
        ..first.clone()
    })
}
