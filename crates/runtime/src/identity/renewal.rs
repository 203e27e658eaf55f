use std::time::Duration;

use anyhow::Result;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::{KeyRequests, RenewRequest, RenewResponse};
use gridseal_api::{RENEWAL_CONTEXT, time};

use super::Identity;
use super::join::{new_keys, save};
use crate::process::describe;
use crate::{Backoff, Node};

/// The clock is read again at least this often, since it can be set while a task sleeps.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

/// When to renew: at two thirds of the lifetime, less up to a tenth of it, so that a fleet
/// enrolled on one day does not renew on one day.
pub fn renewal_due(issued_at: u64, expires_at: u64) -> u64 {
    let lifetime = expires_at.saturating_sub(issued_at);
    issued_at + (lifetime * 2 / 3 - rand::random_range(0..=lifetime / 10)).max(1)
}

/// Renews through `issue` for as long as the service runs.
pub(crate) async fn keep_fresh<F>(node: Node, issue: impl Fn(KeyRequests) -> F)
where
    F: Future<Output = Result<RenewResponse>>,
{
    let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(30));
    loop {
        let due = Duration::from_secs(node.identity().stored.renew_at);
        let wait = due.saturating_sub(time::since_epoch()).min(LONGEST_SLEEP);
        let outcome = tokio::select! {
            () = tokio::time::sleep(wait) => renew_if_due(&node, &issue).await,
            () = node.renewal_wanted().notified() => renew(&node, &issue).await,
        };
        match outcome {
            Ok(()) => backoff.reset(),
            Err(error) => {
                tracing::warn!(cause = describe(&error), "cannot renew the certificates");
                backoff.pause().await;
            }
        }
    }
}

async fn renew_if_due<F>(node: &Node, issue: &impl Fn(KeyRequests) -> F) -> Result<()>
where
    F: Future<Output = Result<RenewResponse>>,
{
    if node.store().is_shared() {
        reload(node.clone()).await?;
    }
    if time::now() < node.identity().stored.renew_at {
        return Ok(());
    }
    renew(node, issue).await
}

async fn renew<F>(node: &Node, issue: &impl Fn(KeyRequests) -> F) -> Result<()>
where
    F: Future<Output = Result<RenewResponse>>,
{
    let present = node.identity();
    let keys = new_keys(node.store(), present.role(), RENEWAL_CONTEXT).await?;
    let response = issue(keys.requests(RENEWAL_CONTEXT)?).await?;
    let stored = present.stored.renewed(
        &keys,
        &response.grant.unwrap_or_default(),
        response.trust.unwrap_or_default(),
    )?;
    let renewed = Identity::load(stored)?;
    save(node.store(), &renewed.stored).await?;
    tracing::info!(serial = %renewed.certificate.serial, "renewed the certificates");
    let lifetime = Duration::from_secs(
        renewed
            .certificate
            .expires_at
            .saturating_sub(renewed.certificate.issued_at()),
    );
    let is_due_again = time::now() >= renewed.stored.renew_at;
    node.set_identity(renewed);
    if is_due_again {
        // Renewing in a loop would push out the earlier keys, which meters still depend on.
        tracing::warn!("the new certificates look old already; check the clock here and at the CA");
        tokio::time::sleep(lifetime / 10).await;
    }
    Ok(())
}

/// Takes over the identity that another replica has renewed.
pub(crate) async fn reload(node: Node) -> Result<()> {
    let stored = node
        .store()
        .read(|txn| txn.get(&super::IDENTITY, ""))
        .await?;
    if let Some(stored) = stored.filter(|stored| stored.x509 != node.identity().stored.x509) {
        node.set_identity(Identity::load(stored)?);
    }
    Ok(())
}

/// Asks the registry, or for the registry the CA, to certify `keys`.
pub(crate) async fn ask_issuer(
    node: Node,
    keys: KeyRequests,
    own_address: String,
) -> Result<RenewResponse> {
    let channel = node.dialer().connect(&node.issuer()).await?;
    let mut request = tonic::Request::new(RenewRequest {
        keys: Some(keys),
        address: own_address,
    });
    request.set_timeout(CALL_TIMEOUT);
    Ok(EnrollmentServiceClient::new(channel)
        .renew(request)
        .await?
        .into_inner())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn renewals_spread_out_just_below_two_thirds_of_the_lifetime() {
        let due: std::collections::BTreeSet<_> =
            (0..500).map(|_| renewal_due(1000, 4000)).collect();
        assert!(due.iter().all(|due| (2700..=3000).contains(due)) && due.len() > 50);
        assert_eq!(renewal_due(1000, 1000), 1001);
    }
}
