//! The members file: who should exist, and with which secret each of them joins.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use gridseal_api::v1::{AddMemberRequest, MeterSettings, Role, Standing, Subject, Suite};
use gridseal_runtime::secret::JoinSecret;
use gridseal_runtime::settings::parse_toml;
use gridseal_store::Txn;
use serde::Deserialize;

use crate::Registry;
use crate::bootstrap::ACTOR;
use crate::fleet::{MEMBERS, METERS, MemberRecord, MeterRecord, Topology};
use crate::meters::Addition;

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
    provider: String,
    secret_file: PathBuf,
}

/// What the file says, with the secrets that it points to.
#[derive(Default)]
pub(crate) struct Declared {
    /// Each comes after its upstream.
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
                .with_context(|| format!("the role of {:?} must be gateway, aggregator, provider, admin, operator or read-only", entry.name))?;
            let request = AddMemberRequest {
                name: entry.name,
                role: role.into(),
                address: entry.address,
                upstream: entry.upstream,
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
                provider: entry.provider,
                groups: Vec::new(),
            };
            declared.meters.push((settings, secret));
        }

        let gateways: BTreeSet<_> = (declared.members.iter())
            .filter(|(member, _)| member.role() == Role::Gateway)
            .map(|(member, _)| member.name.clone())
            .collect();
        declared.members.sort_by_key(|(member, _)| {
            [&member.name, &member.upstream].map(|name| gateways.contains(name))
        });
        Ok(declared)
    }

    pub(crate) fn has_admin(&self) -> bool {
        (self.members.iter()).any(|(member, _)| member.role() == Role::Admin)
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
        ensure!(
            wanted.upstream.is_empty() || wanted.upstream == held.upstream,
            "it has the upstream {:?}, and an upstream cannot change; choose another name",
            held.upstream
        );
        if held.address != wanted.address {
            registry.set_member_address(txn, ACTOR, &wanted.name, wanted.address.clone())?;
        }
    }
    offer(registry, txn, held.subject, standing, secret)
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
        secret.offer(txn, subject, &registry.node.identity().anchors.x509_root)?;
    } else if !secret.was_offered(txn)? {
        tracing::warn!(
            name = subject.name,
            "its new secret is not offered; `replace` it, then start the registry again"
        );
    }
    Ok(())
}
