//! What admins do to services and people.

use gridseal_api::v1::{AddMemberRequest, Member, Role};
use gridseal_api::{Error, Result, names};
use gridseal_runtime::audit;
use gridseal_store::Txn;

use crate::Registry;
use crate::bootstrap::FIRST_ADMIN;
use crate::fleet::{MEMBERS, MemberRecord, Topology};
use crate::moves::with_standby;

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
            standby,
            provider,
            ..
        } = request;
        if !role.carries_readings() && !role.is_person() {
            return Err(Error::Invalid(
                "`role` must be gateway, aggregator, provider, admin, operator, read-only or grid"
                    .into(),
            ));
        }
        names::check_label(&role.to_string(), &name)?;
        check_address(role, &address)?;
        if !provider.is_empty() {
            check_scope(txn, role, &name, &provider)?;
        }
        if txn.get(&MEMBERS, &name)?.is_some() {
            return Err(Error::Exists(format!(
                "the name {name} is taken; choose another, or use `replace` for a new token"
            )));
        }
        let upstream = match role {
            Role::Gateway => {
                let topology = Topology::load(txn)?;
                let upstream = topology.upstream(&name, &upstream)?;
                topology.check_gateway_standby(&name, &upstream, &standby)?;
                upstream
            }
            _ if upstream.is_empty() && standby.is_empty() => upstream,
            _ => {
                return Err(Error::Invalid(
                    "only a gateway has an upstream or a standby".into(),
                ));
            }
        };
        let mut member = MemberRecord::new(txn, role, &name, address, upstream)?;
        member.standby = standby;
        let detail = match provider.as_str() {
            "" => format!("{role} {}{}", member.address, with_standby(&member.standby))
                .trim_end()
                .to_owned(),
            provider => format!("{role} for {provider}"),
        };
        member.subject.provider = provider;
        member.save(txn)?;
        audit::record(txn, actor, "member.add", &name, detail)?;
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
            txn.use_reserve();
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
                .grants()
                .flat_map(|grant| grant.serials.clone())
                .collect();
            crate::ca::note_revocation(txn, member.subject, serials)
        });
        self.list_as_revoked(vec![mark.await?]).await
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

fn check_scope(txn: &Txn, role: Role, name: &str, provider: &str) -> Result<()> {
    if !role.is_person() {
        return Err(Error::Invalid(
            "only a person is scoped to a provider".into(),
        ));
    }
    if name == FIRST_ADMIN {
        return Err(Error::Invalid(format!(
            "the name {name} is kept for an admin of every provider; choose another"
        )));
    }
    Topology::load(txn)?.provider(provider).map(drop)
}

fn check_address(role: Role, address: &str) -> Result<()> {
    match role.is_person() {
        true if address.is_empty() => Ok(()),
        true => Err(Error::Invalid("a person has no address".into())),
        false => names::host_of(address).map(drop),
    }
}
