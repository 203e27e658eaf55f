//! Turning key requests into certificates.

use std::sync::Arc;

use gridseal_api::v1::{Grant, IssueRequest, Role, Subject, Trust};
use gridseal_api::{Error, Result, draw_serial, names, time};
use gridseal_protocol::curve::Accelerated;
use gridseal_protocol::{Identity, Request, Serial};
use gridseal_store::Store;
use tokio::sync::watch;

use crate::roots::{Keyring, Roots};
use crate::{Lifetimes, ledger};

/// The longest life of a certificate under a root that has expired. To issue none would stop the
/// system and its rotation, and no thief of the root: Gridseal's peers do not look at its dates.
const OVERDUE_LIFETIME: u64 = 30 * 86_400;

/// Issues certificates.
pub(crate) struct Authority {
    keyring: watch::Sender<Arc<Keyring>>,
    lifetimes: Lifetimes,
    store: Store,
}

impl Authority {
    pub(crate) fn new(keyring: Keyring, lifetimes: Lifetimes, store: &Store) -> Self {
        Self {
            keyring: watch::Sender::new(Arc::new(keyring)),
            lifetimes,
            store: store.clone(),
        }
    }

    pub(crate) fn keyring(&self) -> Arc<Keyring> {
        self.keyring.borrow().clone()
    }

    pub(crate) fn set_keyring(&self, keyring: Keyring) {
        self.keyring.send_replace(Arc::new(keyring));
    }

    pub(crate) fn trust(&self) -> Trust {
        self.keyring().trust.clone()
    }

    /// A time after which nothing that has been issued is accepted, even for a renewal.
    pub(crate) fn end_of_all_certificates(&self) -> u64 {
        let (keyring, now) = (self.keyring(), time::now());
        let last = latest_expiry(keyring.oldest(), now).max(latest_expiry(keyring.active(), now));
        last + self.lifetimes.renewal_grace
    }

    pub(crate) async fn issue(self: &Arc<Self>, request: IssueRequest) -> Result<Grant> {
        let outcome = self.issue_all(vec![Ok(request)]).await?.pop();
        outcome.ok_or_else(|| Error::internal("a request has no outcome"))?
    }

    /// An outcome for each request, in order; one that is refused already stays so. No certificate
    /// leaves before its serial is in the ledger, so each one can be revoked.
    pub(crate) async fn issue_all(
        self: &Arc<Self>,
        requests: Vec<Result<IssueRequest>>,
    ) -> Result<Vec<Result<Grant>>> {
        let authority = self.clone();
        let sign = move |request: Result<IssueRequest>| -> Result<_> {
            let mut request = request?;
            let subject = (request.subject.take()).ok_or_else(|| Error::missing("subject"))?;
            let keys = request.keys.as_ref().filter(|_| request.enrollment);
            let grant = authority.sign(&subject, &request)?;
            Ok((subject, keys.map(|keys| keys.digest()), grant))
        };
        let signing =
            tokio::task::spawn_blocking(move || requests.into_iter().map(sign).collect::<Vec<_>>());
        let signed = signing.await.map_err(Error::internal)?;
        let grace = self.lifetimes.renewal_grace;
        let recorded = self.store.write(move |txn| {
            let outcomes = signed.into_iter().map(|signed| -> Result<Grant> {
                let (subject, enrolment, grant) = signed?;
                ledger::record(txn, &subject, enrolment, &grant, grace).map(|()| grant)
            });
            Ok(outcomes.collect())
        });
        recorded.await
    }

    fn sign(&self, subject: &Subject, request: &IssueRequest) -> Result<Grant> {
        let role = subject.role();
        let lifetime = match role {
            Role::Unspecified => return Err(Error::missing("subject.role")),
            Role::Meter => self.lifetimes.meter_lifetime,
            _ if role.is_person() => self.lifetimes.operator_lifetime,
            _ => self.lifetimes.service_lifetime,
        };
        let (keyring, issued_at) = (self.keyring(), time::now());
        let roots = keyring.issuing(request.key_set)?;
        let expires_at = (issued_at + lifetime).min(latest_expiry(roots, issued_at));
        let keys = request
            .keys
            .as_ref()
            .ok_or_else(|| Error::missing("keys"))?;
        let purposes = role.purposes(request.suite());
        if keys.implicit.len() != purposes.len() {
            return Err(Error::Invalid(format!(
                "a {role} sends {} implicit requests",
                purposes.len()
            )));
        }

        let mut grant = Grant {
            issued_at,
            expires_at,
            ..Default::default()
        };
        let rng = &mut rand::rng();
        if role == Role::Meter {
            names::check_meter(&subject.name)?;
        } else {
            names::check_label("member", &subject.name)?;
            if !subject.provider.is_empty() {
                names::check_label("provider", &subject.provider)?;
            }
            let serial = self.unused_serial(roots)?;
            grant.x509 = roots.x509.issue(
                &keys.x509,
                subject,
                &request.address,
                serial,
                issued_at..expires_at,
            )?;
            grant.serials.push(serial.0.to_vec());
        }
        let Some(entity) = role.entity() else {
            return Ok(grant);
        };
        for (key, purpose) in keys.implicit.iter().zip(purposes) {
            let key =
                Request::from_bytes(key)?.verify_with::<Accelerated>(&request.proof_context)?;
            let serial = self.unused_serial(roots)?;
            let identity = Identity {
                entity,
                name: &subject.name,
                purpose,
                serial,
                issued: issued_at,
                expires: expires_at,
            };
            let issued = (roots.issuing).issue_with::<Accelerated>(&key, &identity, rng)?;
            grant.implicit.push(issued.to_bytes());
            grant.serials.push(serial.0.to_vec());
        }
        Ok(grant)
    }

    fn unused_serial(&self, roots: &Roots) -> Result<Serial> {
        loop {
            let serial = draw_serial(roots.number);
            if !self.store.peek(|txn| ledger::is_taken(txn, &serial.0))? {
                return Ok(serial);
            }
        }
    }
}

fn latest_expiry(roots: &Roots, now: u64) -> u64 {
    match now < roots.expires_at {
        true => roots.expires_at,
        false => now + OVERDUE_LIFETIME,
    }
}
