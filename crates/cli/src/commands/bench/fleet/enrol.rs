//! Adding and enrolling the benchmark's meters.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryStreamExt, stream};
use gridseal_api::hash_secret;
use gridseal_api::paging::MAX_SIZE;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{
    AddMetersRequest, EnrollRequest, JoinToken, MeterSeries, MeterSettings, Role, Suite,
};
use gridseal_client::NewKeys;
use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Handle, LakaSecrets};
use indicatif::ProgressBar;
use tonic::transport::Channel;

use crate::Connection;

const AT_ONCE: usize = 200;

/// What a meter knows once it has enrolled.
pub(crate) struct Enrolled {
    pub(super) profile: Profile,
    /// Unless it does not seal.
    pub(super) series: Option<MeterSeries>,
}

pub(crate) fn name(number: u32) -> String {
    format!("meter-{number:07}")
}

/// Adds and enrols the meters with these numbers through the registry's API. Their keys stay in memory.
pub(crate) async fn fleet(
    connection: &Connection,
    numbers: Range<u32>,
    station: &str,
    suite: Suite,
    can_seal: bool,
    progress: &ProgressBar,
) -> Result<Vec<Enrolled>> {
    let (mut registry, channel) = (
        connection.registry().await?,
        connection.registry_channel().await?,
    );
    let first_profile = Arc::new(OnceLock::new());
    let mut profiles = Vec::with_capacity(numbers.len());
    for first in numbers.clone().step_by(MAX_SIZE as usize) {
        let settings = |number| MeterSettings {
            name: name(number),
            suite: suite.into(),
            station: station.to_owned(),
            ..Default::default()
        };
        let meters = (first..numbers.end)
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
            .map(|result| {
                tokio::spawn(enrol(
                    channel.clone(),
                    result.token,
                    can_seal,
                    first_profile.clone(),
                ))
            })
            .buffered(AT_ONCE);
        while let Some(profile) = enrolled.try_next().await? {
            profiles.push(profile?);
            progress.inc(1);
        }
    }
    Ok(profiles)
}

async fn enrol(
    registry: Channel,
    token: String,
    can_seal: bool,
    first: Arc<OnceLock<Profile>>,
) -> Result<Enrolled> {
    let (secret, keys) = (
        token.parse::<JoinToken>()?.secret,
        NewKeys::generate(Role::Meter)?,
    );
    let request = EnrollRequest {
        keys: Some(keys.requests(&hash_secret(&secret))?),
        secret,
        can_seal,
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
    let series = told.series.last().cloned();
    ensure!(
        series.is_some() == can_seal,
        "the registry gave no series to seal in"
    );
    let Some(first) = first.get() else {
        let profile = told.for_client(credential, &trust)?;
        let _ = first.set(profile.clone());
        return Ok(Enrolled { profile, series });
    };
    // All have one station, whose keys cost two scalar multiplications to work out.
    let laka = first
        .laka
        .as_ref()
        .map(|_| LakaSecrets::from_bytes(&told.laka_secrets));
    let profile = Profile {
        credential,
        handle: Handle::from_bytes(&told.handle)?,
        laka: laka.transpose()?,
        ..first.clone()
    };
    Ok(Enrolled { profile, series })
}
