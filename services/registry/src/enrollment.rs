//! First credentials for everyone, and renewed ones for members.
//!
//! Each takes three steps: check, have the CA issue, then check again and commit. Certificates
//! whose commit fails are never handed out, and the CA's ledger lets a revocation cover them.

use gridseal_api::v1::enrollment_service_server::EnrollmentService;
use gridseal_api::v1::*;
use gridseal_api::{Error, RENEWAL_CONTEXT, Result, hash_secret, names, time};
use gridseal_protocol::{Certificate, Issued};
use gridseal_runtime::invitation::{self, Answer, Invitation};
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{Peer, audit, secret};
use gridseal_store::Txn;
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::{MemberRecord, MeterRecord};

/// The record that a token is for.
pub(crate) enum Invitee {
    Meter(MeterRecord),
    Member(MemberRecord),
}

#[tonic::async_trait]
impl EnrollmentService for Registry {
    async fn introduce(&self, request: Request<IntroduceRequest>) -> Reply<IntroduceResponse> {
        let request = request.into_inner();
        let found = self.read(move |_, txn| secret::introduction(txn, &request));
        Ok(Response::new(found.await?))
    }

    async fn enroll(&self, request: Request<EnrollRequest>) -> Reply<EnrollResponse> {
        let EnrollRequest {
            secret, keys, name, ..
        } = request.into_inner();
        let keys = keys.unwrap_or_default();
        let (token, asked) = (secret.clone(), keys.clone());
        let checked = self.read(move |registry, txn| {
            let (invitee, earlier) = registry.check_token(txn, &token, &asked)?;
            invitee.check_can_enrol(txn, &name)?;
            Ok((invitee, earlier))
        });
        let (invitee, earlier) = checked.await?;
        let grant = match earlier {
            Some(grant) => grant,
            None => {
                self.issue(invitee.issue_request(&keys, &hash_secret(&secret)))
                    .await?
            }
        };
        Ok(Response::new(
            self.write(move |registry, txn| registry.admit(txn, &secret, &keys, grant))
                .await?,
        ))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        let caller = server::caller(&request)?;
        let keys = request.into_inner().keys.unwrap_or_default();
        let asker = caller.clone();
        let member = self
            .read(move |registry, txn| registry.renewable(txn, &asker))
            .await?;
        let grant = match member
            .answer
            .as_ref()
            .and_then(|answer| answer.repeat(&keys))
        {
            Some(grant) => grant,
            None => {
                self.issue(Invitee::Member(member).issue_request(&keys, RENEWAL_CONTEXT))
                    .await?
            }
        };
        let commit = self.write(move |registry, txn| {
            let mut member = registry.renewable(txn, &caller)?;
            if let Some(earlier) = member
                .answer
                .as_ref()
                .and_then(|answer| answer.repeat(&keys))
            {
                return Ok(earlier);
            }
            audit::record(
                txn,
                &caller.to_string(),
                "member.renew",
                &caller.name,
                serial_of(&grant),
            )?;
            member.answer = Some(Answer::new(&keys, grant.clone()));
            member.save(txn)?;
            Ok(grant)
        });
        Ok(Response::new(RenewResponse {
            grant: Some(commit.await?),
            trust: self.node.identity().trust(),
        }))
    }

    async fn relay(&self, request: Request<RelayRequest>) -> Reply<RelayResponse> {
        Ok(Response::new(RelayResponse {
            frame: self.answer_relay(request.into_inner().frame).await?,
        }))
    }
}

impl Registry {
    /// Whom the token enrols, and the grant that it has already got for these keys.
    fn check_token(
        &self,
        txn: &Txn,
        secret: &[u8],
        keys: &KeyRequests,
    ) -> Result<(Invitee, Option<Grant>)> {
        let invitation = Invitation::find(txn, secret)?;
        let (name, revocations) = (&invitation.subject.name, self.node.revocations());
        let (subject, standing, invitee) = match invitation.subject.role() {
            Role::Meter => MeterRecord::load(txn, name).map(|meter| {
                (
                    meter.subject(),
                    meter.standing(revocations),
                    Invitee::Meter(meter),
                )
            })?,
            _ => MemberRecord::load(txn, name).map(|member| {
                (
                    member.subject.clone(),
                    member.standing(revocations),
                    Invitee::Member(member),
                )
            })?,
        };
        if subject != invitation.subject || standing == Standing::Revoked {
            return Err(invitation::withdrawn());
        }
        match invitation.check(keys)? {
            // Another token for the same name came first.
            None if standing != Standing::Invited => Err(invitation::spent()),
            earlier => Ok((invitee, earlier)),
        }
    }

    fn admit(
        &self,
        txn: &mut Txn,
        secret: &[u8],
        keys: &KeyRequests,
        fresh: Grant,
    ) -> Result<EnrollResponse> {
        let (mut invitee, earlier) = self.check_token(txn, secret, keys)?;
        let invitation = Invitation::find(txn, secret)?;
        let (role, name) = (invitation.subject.role(), invitation.subject.name.clone());
        if earlier.is_none() {
            let answer = Answer::new(keys, fresh.clone());
            let action = match &mut invitee {
                Invitee::Meter(meter) => {
                    meter.enrol(txn, &certificate_of(&fresh)?)?;
                    meter.save(txn).map(|()| "meter.enroll")?
                }
                Invitee::Member(member) => {
                    member.answer = Some(answer.clone());
                    member.save(txn).map(|()| "member.enroll")?
                }
            };
            audit::record(
                txn,
                &format!("{role}/{name}"),
                action,
                &name,
                serial_of(&fresh),
            )?;
            invitation.spend(txn, secret, answer);
        }

        let grant = earlier.unwrap_or(fresh);
        let (profile, station_secrets) = match invitee {
            Invitee::Meter(meter) => (
                Some(self.profile(txn, &meter, certificate_of(&grant)?.serial())?),
                None,
            ),
            Invitee::Member(member) => (None, member.station_secrets),
        };
        Ok(EnrollResponse {
            name,
            grant: Some(grant),
            trust: self.node.identity().trust(),
            time: time::now(),
            profile,
            station_secrets,
        })
    }

    fn renewable(&self, txn: &Txn, caller: &Peer) -> Result<MemberRecord> {
        let member = MemberRecord::load(txn, &caller.name)?;
        if member.revoked
            || member.role() != caller.role
            || self.node.revocations().contains(caller.serial)
        {
            return Err(Error::Denied(format!(
                "{caller} is revoked; ask an admin for a new join token"
            )));
        }
        Ok(member)
    }
}

impl Invitee {
    /// `held` is the name of whoever has data in the caller's directory, or empty.
    fn check_can_enrol(&self, txn: &Txn, held: &str) -> Result<()> {
        let invited = match self {
            Self::Meter(meter) => meter.subject().name,
            Self::Member(member) => member.subject.name.clone(),
        };
        if !held.is_empty() && held != invited {
            return Err(Error::Invalid(format!(
                "that token is for {invited:?}, and this directory holds the data of {}; choose another --dir",
                names::quote(held)
            )));
        }
        // The CA enrols one set of keys only, so it is not asked until the answer can be completed.
        if let Self::Meter(meter) = self {
            crate::relay::station_of(txn, meter)?;
        }
        Ok(())
    }

    pub(crate) fn issue_request(&self, keys: &KeyRequests, proof_context: &[u8]) -> IssueRequest {
        let request = IssueRequest {
            keys: Some(keys.clone()),
            proof_context: proof_context.to_vec(),
            enrollment: proof_context != RENEWAL_CONTEXT,
            ..Default::default()
        };
        match self {
            Self::Meter(meter) => IssueRequest {
                subject: Some(meter.subject()),
                suite: meter.settings.suite,
                ..request
            },
            Self::Member(member) => IssueRequest {
                subject: Some(member.subject.clone()),
                address: member.address.clone(),
                ..request
            },
        }
    }
}

/// A meter's one certificate.
pub(crate) fn certificate_of(grant: &Grant) -> Result<Certificate> {
    let issued = grant
        .implicit
        .first()
        .ok_or_else(|| Error::internal("the CA answered without a certificate"))?;
    Ok(Issued::from_bytes(issued)?.certificate().clone())
}

pub(crate) fn serial_of(grant: &Grant) -> String {
    let serial = grant
        .serials
        .first()
        .and_then(|serial| gridseal_protocol::Serial::from_bytes(serial).ok());
    serial
        .map(|serial| format!("serial {serial}"))
        .unwrap_or_default()
}
