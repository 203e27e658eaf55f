use std::sync::Arc;

use gridseal_api::v1::{Grant, IssueRequest, Role, Subject, Trust};
use gridseal_api::{Error, Result, names, time};
use gridseal_protocol::{Identity, Request, Serial};
use gridseal_store::Store;

use crate::roots::Roots;
use crate::{Lifetimes, ledger};

/// Issues certificates.
pub(crate) struct Authority {
    pub(crate) roots: Roots,
    lifetimes: Lifetimes,
    trust: Trust,
    store: Store,
}

impl Authority {
    pub(crate) fn new(roots: Roots, lifetimes: Lifetimes, store: &Store) -> Self {
        let trust = Trust {
            x509_root: roots.x509.certificate.clone(),
            issuing_key: roots.issuing.public_key().to_bytes().to_vec(),
            revocation_key: roots.revocation.public_key().to_bytes().to_vec(),
            grace_seconds: lifetimes.renewal_grace,
        };
        Self {
            roots,
            lifetimes,
            trust,
            store: store.clone(),
        }
    }

    pub(crate) fn trust(&self) -> Trust {
        self.trust.clone()
    }

    /// No certificate leaves before its serial is in the ledger, so each one can be revoked.
    pub(crate) async fn issue(self: &Arc<Self>, mut request: IssueRequest) -> Result<Grant> {
        let subject = request
            .subject
            .take()
            .ok_or_else(|| Error::missing("subject"))?;
        let enrolment = request
            .keys
            .as_ref()
            .filter(|_| request.enrollment)
            .map(|keys| keys.digest());
        let authority = self.clone();
        let signing = tokio::task::spawn_blocking(move || {
            authority
                .sign(&subject, &request)
                .map(|grant| (subject, grant))
        });
        let (subject, grant) = signing.await.map_err(Error::internal)??;
        let grace = self.lifetimes.renewal_grace;
        self.store
            .write(move |txn| {
                ledger::record(txn, &subject, enrolment, &grant, grace).map(|()| grant)
            })
            .await
    }

    fn sign(&self, subject: &Subject, request: &IssueRequest) -> Result<Grant> {
        let role = subject.role();
        let lifetime = match role {
            Role::Unspecified => return Err(Error::missing("subject.role")),
            Role::Meter => self.lifetimes.meter_lifetime,
            _ if role.is_person() => self.lifetimes.operator_lifetime,
            _ => self.lifetimes.service_lifetime,
        };
        let issued_at = time::now();
        let expires_at = (issued_at + lifetime).min(self.roots.expires_at);
        if expires_at <= issued_at {
            return Err(Error::NotReady("the CA's root has expired".into()));
        }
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
            let serial = Serial::generate(rng);
            grant.x509 = self.roots.x509.issue(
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
            let key = Request::from_bytes(key)?.verify(&request.proof_context)?;
            let serial = Serial::generate(rng);
            let identity = Identity {
                entity,
                name: &subject.name,
                purpose,
                serial,
                issued: issued_at,
                expires: expires_at,
            };
            grant
                .implicit
                .push(self.roots.issuing.issue(&key, &identity, rng)?.to_bytes());
            grant.serials.push(serial.0.to_vec());
        }
        Ok(grant)
    }
}
