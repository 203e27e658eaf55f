//! What admins do to services and people.

use gridseal_api::v1::{AddMemberRequest, Member, Role};
use gridseal_api::{Error, Result, names};
use gridseal_runtime::audit;
use gridseal_store::Txn;

use crate::Registry;
use crate::fleet::{MEMBERS, MemberRecord, Topology};

impl Registry {
    pub(crate) fn add_member(
        &self,
        txn: &mut Txn,
        actor: &str,
        request: AddMemberRequest,
        token_lifetime: u64,
    ) -> Result<String> {
        let role = request.role();
        let AddMemberRequest {
            name,
            address,
            upstream,
            ..
        } = request;
        if !role.carries_readings() && !role.is_person() {
            return Err(Error::Invalid(
                "`role` must be gateway, aggregator, provider, admin, operator or read-only".into(),
            ));
        }
        names::check_label(&role.to_string(), &name)?;
        check_address(role, &address)?;
        let upstream = match role {
            Role::Gateway => Topology::load(txn)?.upstream(&upstream)?,
            _ if upstream.is_empty() => upstream,
            _ => return Err(Error::Invalid("only a gateway has an upstream".into())),
        };
        if txn.get(&MEMBERS, &name)?.is_some() {
            return Err(Error::Exists(format!(
                "the name {name} is taken; choose another, or use `replace` for a new token"
            )));
        }
        let mut member = MemberRecord::new(txn, role, &name, address, upstream)?;
        member.save(txn)?;
        audit::record(
            txn,
            actor,
            "member.add",
            &name,
            format!("{role} {}", member.address).trim_end().to_owned(),
        )?;
        Ok(self.invite(txn, member.subject, token_lifetime))
    }

    pub(crate) fn set_member_address(
        &self,
        txn: &mut Txn,
        actor: &str,
        name: &str,
        address: String,
    ) -> Result<Member> {
        let mut member = managed(txn, name)?;
        check_address(member.role(), &address)?;
        member.address = address;
        member.save(txn)?;
        audit::record(
            txn,
            actor,
            "member.set-address",
            name,
            member.address.clone(),
        )?;
        Ok(member.describe(self.node.revocations()))
    }

    /// The mark comes first: it stops enrolment and renewal even while the CA is away.
    pub(crate) async fn revoke_member(&self, actor: String, name: String) -> Result<()> {
        let mark = self.write(move |_, txn| {
            let mut member = managed(txn, &name)?;
            if !std::mem::replace(&mut member.revoked, true) {
                member.save(txn)?;
                audit::record(
                    txn,
                    &actor,
                    "member.revoke",
                    &name,
                    member.role().to_string(),
                )?;
            }
            let serials = member
                .grant()
                .map(|grant| grant.serials.clone())
                .unwrap_or_default();
            crate::ca::note_revocation(txn, member.subject, serials)
        });
        self.list_as_revoked(mark.await?).await
    }

    /// A request, and who made it. The mark on a record shuts a person out before the CA's list does.
    pub(crate) async fn attributed<T>(&self, request: tonic::Request<T>) -> Result<(String, T)> {
        let caller = gridseal_runtime::server::caller(&request)?;
        let name = caller.name.clone();
        if self
            .read(move |_, txn| Ok(txn.get(&MEMBERS, name)?))
            .await?
            .is_some_and(|member| member.revoked)
        {
            return Err(Error::Unauthenticated(format!(
                "{caller} is revoked; ask an admin for a new join token"
            )));
        }
        Ok((caller.to_string(), request.into_inner()))
    }

    pub(crate) async fn replace_member(
        &self,
        actor: String,
        name: String,
        token_lifetime: u64,
    ) -> Result<String> {
        self.revoke_member(actor.clone(), name.clone()).await?;
        let invite = self.write(move |registry, txn| {
            let mut member = managed(txn, &name)?;
            if !member.revoked {
                return Err(Error::NotReady(
                    "someone else is replacing it too; try again".into(),
                ));
            }
            member.start_over(txn)?;
            member.save(txn)?;
            audit::record(
                txn,
                &actor,
                "member.replace",
                &name,
                member.role().to_string(),
            )?;
            Ok(registry.invite(txn, member.subject, token_lifetime))
        });
        invite.await
    }
}

fn managed(txn: &Txn, name: &str) -> Result<MemberRecord> {
    let member = MemberRecord::load(txn, name)?;
    match member.role() {
        role @ (Role::Ca | Role::Registry) => Err(Error::Invalid(format!(
            "the {role} is managed by its own flags; see `gridseal serve {role} --help`"
        ))),
        _ => Ok(member),
    }
}

fn check_address(role: Role, address: &str) -> Result<()> {
    match role.is_person() {
        true if address.is_empty() => Ok(()),
        true => Err(Error::Invalid("a person has no address".into())),
        false => names::host_of(address).map(drop),
    }
}
