//! First credentials for everyone, and renewed ones for members.
//!
//! Each takes three steps: check, have the CA issue, then check again and commit. Certificates
//! whose commit fails are never handed out, and the CA's ledger lets a revocation cover them.

use gridseal_api::v1::enrollment_service_server::EnrollmentService;
use gridseal_api::v1::*;
use gridseal_api::{Error, RENEWAL_CONTEXT, Result, hash_secret, names, time};
use gridseal_client::Peer;
use gridseal_protocol::{Certificate, Issued};
use gridseal_runtime::invitation::{self, Answer, Invitation};
use gridseal_runtime::server::{self, Reply};
use gridseal_runtime::{audit, secret};
use gridseal_store::Txn;
use tonic::{Request, Response};

use crate::Registry;
use crate::fleet::{METERS, MemberRecord, MeterRecord};

/// The record that a token is for.
pub(crate) enum Invitee {
    Meter(MeterRecord),
    Member(MemberRecord),
}

/// What a meter says that it can do.
#[derive(Clone, Copy)]
struct Abilities {
    can_seal: bool,
    follows_rotation: bool,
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
            secret,
            keys,
            name,
            follows_rotation,
            can_seal,
            ..
        } = request.into_inner();
        let abilities = Abilities {
            can_seal,
            follows_rotation,
        };
        let keys = keys.unwrap_or_default();
        let (token, asked) = (secret.clone(), keys.clone());
        let checked = self.read(move |registry, txn| {
            let (_, invitee, earlier) = registry.check_token(txn, &token, &asked)?;
            invitee.check_can_enrol(txn, &name)?;
            // A member begins under the key set that its token names, and renews from there.
            let key_set = match &invitee {
                Invitee::Meter(meter) => {
                    Some(registry.key_set_for_meter(txn, meter, follows_rotation)?)
                }
                Invitee::Member(_) => None,
            };
            Ok((invitee, earlier, key_set))
        });
        let (invitee, earlier, key_set) = checked.await?;
        let grant = match earlier {
            Some(grant) => grant,
            None => {
                let request = invitee.issue_request(&keys, &hash_secret(&secret), key_set);
                self.issuer.issue(request).await?
            }
        };
        Ok(Response::new(
            self.write(move |registry, txn| registry.admit(txn, &secret, &keys, grant, abilities))
                .await?,
        ))
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Reply<RenewResponse> {
        let caller = server::caller(&request)?;
        let RenewRequest { keys, key_set, .. } = request.into_inner();
        let keys = keys.unwrap_or_default();
        let key_set = key_set.or(self.trust().key_set_of(caller.serial));
        let asker = caller.clone();
        let member = self
            .read(move |registry, txn| registry.renewable(txn, &asker))
            .await?;
        let grant = match member.repeat(&keys) {
            Some(grant) => grant,
            None => {
                let request =
                    Invitee::Member(member).issue_request(&keys, RENEWAL_CONTEXT, key_set);
                self.issuer.issue(request).await?
            }
        };
        let commit = self.write(move |registry, txn| {
            txn.use_reserve();
            let mut member = registry.renewable(txn, &caller)?;
            if let Some(earlier) = member.repeat(&keys) {
                return Ok(earlier);
            }
            audit::record(
                txn,
                &caller.to_string(),
                "member.renew",
                &caller.name,
                serial_of(&grant),
            )?;
            member.keep(Answer::new(&keys, grant.clone()), &registry.trust());
            member.save(txn)?;
            Ok(grant)
        });
        Ok(Response::new(RenewResponse {
            grant: Some(commit.await?),
            trust: Some(self.trust()),
        }))
    }

    async fn relay(&self, request: Request<RelayRequest>) -> Reply<RelayResponse> {
        Ok(Response::new(RelayResponse {
            frame: self.answer_relay(request.into_inner().frame).await?,
        }))
    }
}

impl Registry {
    /// What the token is good for, whom it enrols, and the grant that it has already got for these keys.
    fn check_token(
        &self,
        txn: &Txn,
        secret: &[u8],
        keys: &KeyRequests,
    ) -> Result<(Invitation, Invitee, Option<Grant>)> {
        let invitation = Invitation::find(txn, secret, &self.node.identity().trust)?;
        let (name, revocations) = (&invitation.subject.name, self.node.revocations());
        let (subject, standing, invitee) = match invitation.subject.role() {
            Role::Meter => {
                let meter = txn.get(&METERS, name)?.ok_or_else(invitation::withdrawn)?;
                (
                    meter.subject(),
                    meter.standing(revocations),
                    Invitee::Meter(meter),
                )
            }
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
            earlier => Ok((invitation, invitee, earlier)),
        }
    }

    fn admit(
        &self,
        txn: &mut Txn,
        secret: &[u8],
        keys: &KeyRequests,
        fresh: Grant,
        abilities: Abilities,
    ) -> Result<EnrollResponse> {
        let (invitation, mut invitee, earlier) = self.check_token(txn, secret, keys)?;
        let trust = self.trust();
        let (role, name) = (invitation.subject.role(), invitation.subject.name.clone());
        if earlier.is_none() {
            let answer = Answer::new(keys, fresh.clone());
            let action = match &mut invitee {
                Invitee::Meter(meter) => {
                    let has_a_past = meter.has_ever_enrolled();
                    meter.enrol(txn, &certificate_of(&fresh)?)?;
                    meter.trust_step = abilities.follows_rotation.then(|| trust.step());
                    crate::sealing::enrol(txn, meter, abilities.can_seal, has_a_past)?;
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
            trust: Some(trust),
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
            let standby = crate::relay::standby_of(txn, meter)?;
            standby.map(crate::relay::joined).transpose()?;
        }
        Ok(())
    }

    pub(crate) fn issue_request(
        &self,
        keys: &KeyRequests,
        proof_context: &[u8],
        key_set: Option<u32>,
    ) -> IssueRequest {
        let request = IssueRequest {
            keys: Some(keys.clone()),
            proof_context: proof_context.to_vec(),
            enrollment: proof_context != RENEWAL_CONTEXT,
            key_set,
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
