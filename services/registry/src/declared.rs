//! The members file: who should exist, and with which secret each of them joins.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gridseal_api::v1::{
    AddMemberRequest, MeterSettings, MoveGatewayRequest, Role, Standing, Subject, Suite,
};
use gridseal_client::JoinSecret;
use gridseal_process::settings::parse_toml;
use gridseal_runtime::secret;
use gridseal_store::{Table, Txn};
use serde::Deserialize;

use crate::Registry;
use crate::bootstrap::ACTOR;
use crate::fleet::{MEMBERS, METERS, MemberRecord, MeterRecord, Topology};
use crate::meters::Addition;
use crate::scope::Reach;

/// By name, the upstream and standby that the file last gave each gateway.
const DECLARED_UPSTREAMS: Table<MoveGatewayRequest> = Table::new("declared upstreams");

/// The file is applied in one transaction.
const MAX_ENTRIES: usize = 1000;
/// Adding also makes a token, which nobody gets to see.
const EXPIRED: u64 = 0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    member: Vec<MemberEntry>,
    #[serde(default)]
    meter: Vec<MeterEntry>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct MemberEntry {
    name: String,
    role: String,
    #[serde(default)]
    address: String,
    #[serde(default)]
    upstream: String,
    #[serde(default)]
    standby: String,
    #[serde(default)]
    provider: String,
    secret_file: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct MeterEntry {
    name: String,
    suite: Option<String>,
    #[serde(default)]
    station: String,
    #[serde(default)]
    standby: String,
    #[serde(default)]
    provider: String,
    secret_file: PathBuf,
}

/// What the file says, with the secrets that it points to.
#[derive(Default)]
pub(crate) struct Declared {
    /// Each comes after its upstream, its standby and its provider.
    members: Vec<(AddMemberRequest, JoinSecret)>,
    meters: Vec<(MeterSettings, JoinSecret)>,
}

impl Declared {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(path).with_context(|| format!("cannot use the members in {}", path.display()))
    }

    fn parse(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path)
            .map_err(|error| anyhow!("{error}; check the path given to --members-file"))?;
        let file: File = parse_toml(&text)?;
        ensure!(
            file.member.len() + file.meter.len() <= MAX_ENTRIES,
            "it has more than {MAX_ENTRIES} entries; add a fleet with `gridseal meter import`"
        );

        let (mut names, mut holders) = (BTreeSet::new(), BTreeMap::new());
        let mut secret_of = |kind: &str, name: &str, file: &Path| {
            let holder = format!("the {kind} {name:?}");
            ensure!(names.insert(holder.clone()), "{holder} is listed twice");
            let secret = JoinSecret::read(&path.parent().unwrap_or(path).join(file))?;
            if let Some(other) = holders.insert(secret.id(), holder.clone()) {
                bail!("{other} and {holder} have the same secret; give each its own");
            }
            Ok(secret)
        };

        let mut declared = Self::default();
        for entry in file.member {
            let secret = secret_of("member", &entry.name, &entry.secret_file)?;
            let role = Role::from_name(&entry.role)
                .filter(|role| role.carries_readings() || role.is_person())
                .with_context(|| format!("the role of {:?} must be gateway, aggregator, provider, admin, operator, read-only or grid", entry.name))?;
            let request = AddMemberRequest {
                name: entry.name,
                role: role.into(),
                address: entry.address,
                upstream: entry.upstream,
                standby: entry.standby,
                provider: entry.provider,
                token_lifetime: None,
            };
            declared.members.push((request, secret));
        }
        for entry in file.meter {
            let secret = secret_of("meter", &entry.name, &entry.secret_file)?;
            let suite = entry.suite.as_deref().map(str::parse).transpose()?;
            let settings = MeterSettings {
                name: entry.name,
                suite: suite
                    .map(|suite: gridseal_protocol::Suite| Suite::from(suite))
                    .unwrap_or_default()
                    .into(),
                station: entry.station,
                standby: entry.standby,
                provider: entry.provider,
                ..Default::default()
            };
            declared.meters.push((settings, secret));
        }

        let gateways: BTreeSet<_> = (declared.members.iter())
            .filter(|(member, _)| member.role() == Role::Gateway)
            .map(|(member, _)| member.name.clone())
            .collect();
        declared.members.sort_by_key(|(member, _)| {
            let is_ban = gateways.contains(&member.upstream) || gateways.contains(&member.standby);
            (
                !member.provider.is_empty(),
                gateways.contains(&member.name),
                is_ban,
            )
        });
        Ok(declared)
    }

    pub(crate) fn has_admin(&self) -> bool {
        (self.members.iter())
            .any(|(member, _)| member.role() == Role::Admin && member.provider.is_empty())
    }

    /// Applies all of it or nothing. A repeat changes nothing.
    pub(crate) async fn apply(self, registry: &Registry) -> Result<()> {
        let applying = registry.clone();
        let applied = registry.node.store().write(move |txn| {
            for (member, secret) in &self.members {
                declare_member(&applying, txn, member, secret)
                    .with_context(|| format!("cannot declare the member {:?}", member.name))?;
            }
            for (meter, secret) in &self.meters {
                declare_meter(&applying, txn, meter, secret)
                    .with_context(|| format!("cannot declare the meter {:?}", meter.name))?;
            }
            Ok(())
        });
        applied.await
    }
}

fn declare_member(
    registry: &Registry,
    txn: &mut Txn,
    wanted: &AddMemberRequest,
    secret: &JoinSecret,
) -> Result<()> {
    if txn.get(&MEMBERS, &wanted.name)?.is_none() {
        registry.add_member(txn, ACTOR, wanted.clone(), EXPIRED)?;
    }
    let held = MemberRecord::load(txn, &wanted.name)?;
    let standing = held.standing(registry.node.revocations());
    if standing != Standing::Revoked {
        ensure!(
            held.role() == wanted.role(),
            "it has the role {}, and a role cannot change; choose another name",
            held.role()
        );
        declare_upstreams(txn, wanted)?;
        ensure!(
            wanted.provider == held.subject.provider,
            "it has another `provider`, and a scope cannot change; choose another name"
        );
        if held.address != wanted.address {
            registry.set_member_address(txn, ACTOR, &wanted.name, wanted.address.clone())?;
        }
    }
    offer(registry, txn, held.subject, standing, secret)
}

/// Applies only what has changed in the file. Otherwise a restart would undo an admin's move of a
/// gateway, and put it back below an upstream that is gone.
fn declare_upstreams(txn: &mut Txn, wanted: &AddMemberRequest) -> Result<()> {
    let last = txn
        .get(&DECLARED_UPSTREAMS, &wanted.name)?
        .unwrap_or_default();
    let news = |now: &String, last: &str| (now != last).then(|| now.clone());
    let upstream = news(&wanted.upstream, &last.upstream);
    let standby = news(&wanted.standby, last.standby());
    if upstream.is_none() && standby.is_none() {
        return Ok(());
    }
    let mut request = MoveGatewayRequest {
        name: wanted.name.clone(),
        upstream: upstream.unwrap_or_default(),
        standby,
    };
    crate::upstreams::move_gateway(txn, ACTOR, &request)?;
    (request.upstream, request.standby) = (wanted.upstream.clone(), Some(wanted.standby.clone()));
    // On a full disk the registry must still start.
    txn.use_reserve();
    txn.put(&DECLARED_UPSTREAMS, &wanted.name, &request);
    Ok(())
}

/// A meter's settings count only when it is added, since operators move meters later.
fn declare_meter(
    registry: &Registry,
    txn: &mut Txn,
    wanted: &MeterSettings,
    secret: &JoinSecret,
) -> Result<()> {
    if txn.get(&METERS, &wanted.name)?.is_none() {
        let addition = Addition {
            actor: ACTOR,
            reach: Reach::default(),
            topology: Topology::load(txn)?,
            token_lifetime: EXPIRED,
            repeatable: false,
        };
        registry.add_meter(txn, &addition, wanted.clone())?;
    }
    let held = MeterRecord::load(txn, &wanted.name)?;
    let standing = held.standing(registry.node.revocations());
    offer(registry, txn, held.subject(), standing, secret)
}

fn offer(
    registry: &Registry,
    txn: &mut Txn,
    subject: Subject,
    standing: Standing,
    secret: &JoinSecret,
) -> Result<()> {
    if standing == Standing::Invited {
        secret::offer(
            txn,
            secret,
            subject,
            &registry.node.identity().trust.x509_root,
        )?;
    } else if !secret::was_offered(txn, secret)? {
        tracing::warn!(
            name = subject.name,
            "its new secret is not offered; `replace` it, then start the registry again"
        );
    }
    Ok(())
}
