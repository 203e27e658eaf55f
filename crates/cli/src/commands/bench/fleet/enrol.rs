//! Adding and enrolling the benchmark's meters.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use futures_util::{StreamExt, TryFutureExt, TryStreamExt, stream};
use gridseal_api::hash_secret;
use gridseal_api::paging::MAX_SIZE;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::registry_service_client::RegistryServiceClient;
use gridseal_api::v1::{
    AddMetersRequest, EnrollRequest, JoinToken, KeyRequests, MeterSeries, MeterSettings, Suite,
};
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::meter::Profile;
use gridseal_protocol::{Handle, Issued, LakaSecrets, RequestSecret};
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
    let channel = connection.registry_channel().await?;
    let registry = connection.registry().await?;
    let (first_profile, end) = (Arc::new(OnceLock::new()), numbers.end);
    let mut profiles = Vec::with_capacity(numbers.len());
    // The next page of meters is added while this one enrols.
    let tokens = stream::iter(numbers.step_by(MAX_SIZE as usize))
        .map(|first| first..end.min(first.saturating_add(MAX_SIZE)))
        .map(|page| tokio::spawn(add(registry.clone(), page, station.to_owned(), suite)))
        .buffered(2)
        .map(|added| anyhow::Ok(stream::iter(added??).map(anyhow::Ok)))
        .try_flatten();
    let mut enrolled = tokens
        .map_ok(|token| enrol(channel.clone(), token, can_seal, first_profile.clone()))
        .map_ok(|enrolment| tokio::spawn(enrolment).err_into::<anyhow::Error>())
        .try_buffered(AT_ONCE);
    while let Some(profile) = enrolled.try_next().await? {
        profiles.push(profile?);
        progress.inc(1);
    }
    Ok(profiles)
}

/// Returns the meters' tokens.
async fn add(
    mut registry: RegistryServiceClient<Channel>,
    numbers: Range<u32>,
    station: String,
    suite: Suite,
) -> Result<Vec<String>> {
    let settings = |number| MeterSettings {
        name: name(number),
        suite: suite.into(),
        station: station.clone(),
        ..Default::default()
    };
    let request = AddMetersRequest {
        meters: numbers.map(settings).collect(),
        ..Default::default()
    };
    let added = registry.add_meters(request).await?.into_inner().results;
    ensure!(
        added.iter().all(|result| result.error.is_empty()),
        "the registry refused a meter"
    );
    Ok(added.into_iter().map(|result| result.token).collect())
}

/// A real meter's curve work is on its own processor, so here as little of it is done as can be: in
/// aws-lc-rs, and with the first handshake as the check of the certificate.
async fn enrol(
    registry: Channel,
    token: String,
    can_seal: bool,
    first: Arc<OnceLock<Profile>>,
) -> Result<Enrolled> {
    let secret = token.parse::<JoinToken>()?.secret;
    let key = RequestSecret::generate(&mut rand::rng());
    let implicit = key.request_with::<Accelerated>(&hash_secret(&secret))?;
    let request = EnrollRequest {
        keys: Some(KeyRequests {
            x509: Vec::new(),
            implicit: vec![implicit.to_bytes()],
        }),
        secret,
        can_seal,
        ..Default::default()
    };
    let answer = EnrollmentServiceClient::new(registry)
        .enroll(request)
        .await?
        .into_inner();
    let trust = answer.trust.unwrap_or_default();
    let issued = answer.grant.unwrap_or_default().implicit.pop();
    let issued = Issued::from_bytes(&issued.context("there is no certificate")?)?;
    let credential = key.accept_unchecked::<Accelerated>(&issued)?;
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
