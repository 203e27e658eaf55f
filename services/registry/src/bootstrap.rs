//! What a registry needs before anyone can call it.

use gridseal_api::Result;
use gridseal_api::v1::{AddMemberRequest, Role, Standing};
use gridseal_runtime::invitation::{DEFAULT_LIFETIME, Invitation};
use gridseal_store::{Span, Txn, file};

use crate::Registry;
use crate::declared::Declared;
use crate::fleet::{MEMBERS, MemberRecord};

pub(crate) const FIRST_ADMIN: &str = "admin";
const TOKEN_FILE: &str = "admin.token";
pub(crate) const ACTOR: &str = "registry/registry";

pub(crate) async fn prepare(
    registry: &Registry,
    declared: Declared,
    reset_admin: bool,
) -> anyhow::Result<()> {
    // Makes the relay key, on the first start.
    registry.follow_ca(registry.trust()).await?;
    // A restored registry should know of later keys and revocations before it takes its first call.
    let _ = registry.sync_with_ca().await;
    registry.write(list_issuers).await?;
    let admin_is_declared = declared.has_admin();
    declared.apply(registry).await?;

    let path = registry.node.store().dir().join(TOKEN_FILE);
    let offered = std::fs::read_to_string(&path).unwrap_or_default();
    let (has_way_in, first_admin) = registry
        .read(move |registry, txn| {
            Ok((
                has_admin(registry, txn)? || Invitation::is_open(txn, &offered, &registry.trust()),
                txn.get(&MEMBERS, FIRST_ADMIN)?,
            ))
        })
        .await?;
    if (has_way_in || admin_is_declared) && !reset_admin {
        return Ok(());
    }
    let token = match first_admin {
        Some(_) => {
            registry
                .replace_member(ACTOR.into(), FIRST_ADMIN.into(), DEFAULT_LIFETIME)
                .await?
        }
        None => {
            let request = AddMemberRequest {
                name: FIRST_ADMIN.into(),
                role: Role::Admin.into(),
                ..Default::default()
            };
            registry
                .write(move |registry, txn| {
                    registry.add_member(txn, ACTOR, request, DEFAULT_LIFETIME)
                })
                .await?
        }
    };
    file::replace(&path, format!("{token}\n").as_bytes())?;
    tracing::info!(file = %path.display(), "become the first admin with `gridseal login` and this token");
    Ok(())
}

/// Lists the CA and the registry among the members, which also reserves their names.
fn list_issuers(registry: &Registry, txn: &mut Txn) -> Result<()> {
    // On a full disk the registry must still start, to serve directories and to revoke.
    txn.use_reserve();
    for (role, address) in [
        (Role::Ca, registry.node.issuer().address),
        (Role::Registry, registry.address.to_string()),
    ] {
        MemberRecord::new(txn, role, &role.to_string(), address, String::new())?.save(txn)?;
    }
    Ok(())
}

/// An expired admin counts, since one can renew within the grace period. A scoped one does not.
fn has_admin(registry: &Registry, txn: &Txn) -> Result<bool> {
    let is_usable = |member: &MemberRecord| {
        matches!(
            member.standing(registry.node.revocations()),
            Standing::Enrolled | Standing::Expired
        )
    };
    Ok(txn
        .scan(&MEMBERS, Span::all(), usize::MAX)?
        .iter()
        .any(|(_, member)| {
            member.role() == Role::Admin && member.subject.provider.is_empty() && is_usable(member)
        }))
}
