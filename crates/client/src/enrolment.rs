//! Trading a join token for certificates.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use gridseal_api::hash_secret;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{EnrollRequest, EnrollResponse, JoinToken, Role};
use gridseal_process::Backoff;
use gridseal_store::{Format, file};
use tonic::{Code, Status};

use crate::{Dialer, NewKeys, Target, secret};

pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const UNFINISHED_FILE: &str = "enrolling.key";
const UNFINISHED: Format = Format {
    kind: "enrolment key file",
    version: 1,
};

#[derive(prost::Message)]
#[prost(skip_debug)]
struct Unfinished {
    #[prost(bytes, tag = "1")]
    token_hash: Vec<u8>,
    #[prost(message, required, tag = "2")]
    keys: NewKeys,
}

/// Trades `token` for certificates on `keys`. `rest` gives the request's other fields.
pub async fn enroll(
    token: &JoinToken,
    keys: &NewKeys,
    rest: EnrollRequest,
) -> Result<EnrollResponse> {
    let keys = Some(keys.requests(&hash_secret(&token.secret))?);
    enroll_with(token, EnrollRequest { keys, ..rest }).await
}

/// Like [`enroll`], for keys that are held elsewhere. `rest` has their requests.
pub async fn enroll_with(token: &JoinToken, rest: EnrollRequest) -> Result<EnrollResponse> {
    let issuer = Target::issuer_of(token.role(), &token.address);
    let token = &secret::complete(token, &issuer).await?;
    let channel = Dialer::for_token(token).connect(&issuer).await?;
    let mut request = tonic::Request::new(EnrollRequest {
        secret: token.secret.clone(),
        follows_rotation: true,
        ..rest
    });
    request.set_timeout(CALL_TIMEOUT);
    let response = EnrollmentServiceClient::new(channel).enroll(request).await;
    Ok(response
        .with_context(|| format!("cannot enrol with {issuer}"))?
        .into_inner())
}

/// Enrols a person, or a meter that can seal. The keys wait in `dir` until [`finish_enrolment`], so that a retry
/// with the same token sends the same request. `name` is that of an earlier enrolment there, if any.
pub async fn enroll_from(
    dir: &Path,
    token: &JoinToken,
    name: &str,
) -> Result<(NewKeys, EnrollResponse)> {
    let (path, token_hash) = (
        dir.join(UNFINISHED_FILE),
        hash_secret(&token.secret).to_vec(),
    );
    let unfinished = match file::load::<Unfinished>(&path, UNFINISHED)?
        .filter(|earlier| earlier.token_hash == token_hash)
    {
        Some(earlier) => earlier,
        None => Unfinished {
            token_hash,
            keys: NewKeys::generate(token.role())?,
        },
    };
    file::save(&path, UNFINISHED, &unfinished)?;
    let rest = EnrollRequest {
        name: name.to_owned(),
        can_seal: token.role() == Role::Meter,
        ..Default::default()
    };
    let response = enroll(token, &unfinished.keys, rest).await?;
    Ok((unfinished.keys, response))
}

/// Call it once what [`enroll_from`] returned is stored.
pub fn finish_enrolment(dir: &Path) -> Result<()> {
    Ok(file::remove(&dir.join(UNFINISHED_FILE))?)
}

/// Repeats `attempt` until it succeeds, a server refuses it for good, or `patience` has run out.
pub async fn keep_trying<T, F>(patience: Duration, attempt: impl Fn() -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let (started, mut backoff) = (Instant::now(), Backoff::reconnect());
    loop {
        match attempt().await {
            Err(error) if may_pass(&error) && started.elapsed() < patience => backoff.pause().await,
            outcome => return outcome,
        }
    }
}

fn may_pass(error: &anyhow::Error) -> bool {
    let refusals = [
        Code::Unauthenticated,
        Code::PermissionDenied,
        Code::InvalidArgument,
    ];
    error
        .downcast_ref::<Status>()
        .is_none_or(|status| !refusals.contains(&status.code()))
}
