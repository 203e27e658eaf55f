//! Who may call what. A method that is not listed here is refused to everyone.

use gridseal_api::Error;
use gridseal_api::v1::Role::{
    self, Admin, Aggregator, Ca, Gateway, Grid, Operator, Provider, ReadOnly, Registry,
};
use gridseal_client::Peer;

use self::Access::{Open, Renewal, Roles};

#[derive(Clone, Copy)]
enum Access {
    /// Needs no certificate.
    Open,
    Roles(&'static [Role]),
    /// Like `Roles`, and open to a certificate that has expired within the grace period.
    Renewal(&'static [Role]),
}

const SERVICES: &[Role] = &[Ca, Registry, Gateway, Aggregator, Provider];
const STATIONS: &[Role] = &[Gateway, Aggregator];
const MEMBERS: &[Role] = &[
    Gateway, Aggregator, Provider, Admin, Operator, ReadOnly, Grid,
];

const HOLDERS: Access = Roles(&[
    Registry, Gateway, Aggregator, Provider, Admin, Operator, ReadOnly, Grid,
]);
const PEOPLE: Access = Roles(&[Admin, Operator, ReadOnly, Grid]);
const READERS: Access = Roles(&[Admin, Operator, ReadOnly]);
const OPERATORS: Access = Roles(&[Admin, Operator]);
const ADMINS: Access = Roles(&[Admin]);

/// Which servers serve a gRPC service, and who may call each of its methods there.
type Rule = (
    &'static [Role],
    &'static str,
    &'static [(&'static str, Access)],
);

#[rustfmt::skip]
const RULES: &[Rule] = &[
    (SERVICES, "grpc.health.v1.Health", &[("Check", Open), ("Watch", Open)]),
    (SERVICES, "grpc.reflection.v1.ServerReflection", &[("ServerReflectionInfo", HOLDERS)]),
    (SERVICES, "grpc.reflection.v1alpha.ServerReflection", &[("ServerReflectionInfo", HOLDERS)]),
    (&[Registry, Gateway, Aggregator, Provider], "gridseal.v1.OperationsService", &[("GetStatus", READERS), ("CreateBackup", ADMINS)]),
    (&[Ca], "gridseal.v1.OperationsService", &[("GetStatus", Roles(&[Registry, Admin, Operator, ReadOnly])), ("CreateBackup", ADMINS)]),
    (&[Ca], "gridseal.v1.EnrollmentService", &[("Introduce", Open), ("Enroll", Open), ("Renew", Renewal(&[Registry]))]),
    (&[Ca], "gridseal.v1.CaService", &[
        ("Issue", Roles(&[Registry])),
        ("IssueBatch", Roles(&[Registry])),
        ("Revoke", Roles(&[Registry])),
        ("RevokeBatch", Roles(&[Registry])),
        ("SyncRevocations", Roles(&[Registry])),
        ("RotateKeys", Roles(&[Registry])),
    ]),
    (&[Registry], "gridseal.v1.EnrollmentService", &[("Introduce", Open), ("Enroll", Open), ("Relay", Open), ("Renew", Renewal(MEMBERS))]),
    (&[Registry], "gridseal.v1.DirectoryService", &[("WatchDirectory", Roles(&[Gateway, Aggregator, Provider]))]),
    (&[Registry], "gridseal.v1.RegistryService", &[
        ("GetMeter", READERS),
        ("ListMeters", READERS),
        ("CountMeters", READERS),
        ("ListMembers", PEOPLE),
        ("GetCaStatus", READERS),
        ("AddMeter", OPERATORS),
        ("AddMeters", OPERATORS),
        ("MoveMeter", OPERATORS),
        ("SetMeterGroups", OPERATORS),
        ("ForbidDisconnection", OPERATORS),
        ("AllowDisconnection", ADMINS),
        ("SetMeterAttributes", OPERATORS),
        ("ChangeTenant", OPERATORS),
        ("UndoTenantChange", OPERATORS),
        ("EraseMeterDetails", ADMINS),
        ("ReplaceMeter", OPERATORS),
        ("RevokeMeter", OPERATORS),
        ("RevokeMeters", OPERATORS),
        ("RemoveMeter", OPERATORS),
        ("AddMember", ADMINS),
        ("SetMemberAddress", ADMINS),
        ("MoveGateway", ADMINS),
        ("MoveMeters", ADMINS),
        ("ReplaceMember", ADMINS),
        ("RevokeMember", ADMINS),
    ]),
    (SERVICES, "gridseal.v1.AuditService", &[("ListAuditEntries", READERS)]),
    (&[Registry], "gridseal.v1.QueueService", &[("DisposeOfQueue", ADMINS)]),
    (&[Registry], "gridseal.v1.RotationService", &[("GetTrust", Renewal(MEMBERS)), ("Rotate", ADMINS), ("ListStragglers", ADMINS)]),
    (STATIONS, "gridseal.v1.MeterService", &[("Exchange", Open), ("Subscribe", Open)]),
    (STATIONS, "gridseal.v1.LinkService", &[("OpenLink", Roles(&[Gateway]))]),
    (&[Provider], "gridseal.v1.LinkService", &[("OpenLink", Roles(&[Aggregator]))]),
    (&[Provider], "gridseal.v1.ReadingService", &[
        ("ListReadings", READERS),
        ("StreamReadings", READERS),
        ("WatchReadings", READERS),
        ("ReplayReadings", READERS),
        ("GetSummary", READERS),
        ("GetTotals", READERS),
        ("GetActivity", READERS),
        ("EraseMeter", ADMINS),
    ]),
    (&[Provider], "gridseal.v1.CorrectionService", &[
        ("GetCorrections", READERS),
        ("VoidReadings", OPERATORS),
        ("UndoVoid", OPERATORS),
        ("SetLimit", OPERATORS),
        ("EraseReadings", ADMINS),
    ]),
    (&[Provider], "gridseal.v1.UsageService", &[
        ("StreamUsage", READERS),
        ("StreamSums", READERS),
        ("StreamGaps", READERS),
        ("GetRevisions", READERS),
    ]),
    (&[Provider], "gridseal.v1.FeederService", &[("GetFeederTotals", PEOPLE)]),
    (&[Provider], "gridseal.v1.CommandService", &[
        ("GetCommand", READERS),
        ("ListCommands", READERS),
        ("SendCommand", OPERATORS),
        ("PreviewCommand", OPERATORS),
        ("ApproveCommands", OPERATORS),
        ("CancelCommands", OPERATORS),
    ]),
    (&[Provider], "gridseal.v1.ActivityService", &[("GetLastSeen", READERS), ("ListSeries", READERS)]),
    (&[Provider], "gridseal.v1.AlarmService", &[("ListAlarms", READERS), ("WatchAlarms", READERS)]),
];

/// A provider holds only its own customers' data, so a person who is scoped to it may call whatever
/// their role may there, and nothing at another. At the services that providers share they may call
/// only these, whose answers are confined to the caller's scope.
#[rustfmt::skip]
const CONFINED: &[(&str, &[&str])] = &[
    ("grpc.reflection.v1.ServerReflection", &["ServerReflectionInfo"]),
    ("grpc.reflection.v1alpha.ServerReflection", &["ServerReflectionInfo"]),
    ("gridseal.v1.OperationsService", &["GetStatus"]),
    ("gridseal.v1.EnrollmentService", &["Renew"]),
    ("gridseal.v1.RotationService", &["GetTrust"]),
    ("gridseal.v1.RegistryService", &[
        "GetMeter", "ListMeters", "CountMeters", "AddMeter", "AddMeters", "MoveMeter", "SetMeterGroups",
        "ForbidDisconnection", "AllowDisconnection", "SetMeterAttributes", "ChangeTenant", "UndoTenantChange",
        "EraseMeterDetails", "ReplaceMeter", "RevokeMeter", "RevokeMeters", "RemoveMeter",
        "ListMembers", "AddMember", "ReplaceMember", "RevokeMember", "GetCaStatus",
    ]),
];

fn check_scope(server: &Peer, path: &str, caller: &Peer) -> Result<(), Error> {
    let Some(scope) = &caller.scope else {
        return Ok(());
    };
    let is_confined = |(service, method): (&str, &str)| {
        (CONFINED.iter()).any(|(name, methods)| *name == service && methods.contains(&method))
    };
    let is_within = match server.role {
        Provider => server.name == *scope,
        _ => split(path).is_some_and(is_confined),
    };
    is_within.then_some(()).ok_or_else(|| {
        Error::Denied(format!(
            "{caller} is scoped to the provider {scope}, and may not call {path} here"
        ))
    })
}

/// The service and the method.
fn split(path: &str) -> Option<(&str, &str)> {
    path.strip_prefix('/')?.split_once('/')
}

/// The gRPC services of a server.
pub(super) fn services(server: Role) -> impl Iterator<Item = &'static str> {
    rules(server).map(|(_, service, _)| *service)
}

fn rules(server: Role) -> impl Iterator<Item = &'static Rule> {
    RULES
        .iter()
        .filter(move |(servers, ..)| servers.contains(&server))
}

pub(super) fn is_known(server: Role, path: &str) -> bool {
    access(server, path).is_some()
}

fn access(server: Role, path: &str) -> Option<Access> {
    let (service, method) = split(path)?;
    let (.., methods) = rules(server).find(|(_, name, _)| *name == service)?;
    methods
        .iter()
        .find(|(name, _)| *name == method)
        .map(|(_, access)| *access)
}

/// A certificate's standing at the time of a call.
pub(super) enum Validity {
    Valid,
    InGrace,
    Expired,
    Revoked,
}

pub(super) fn check(
    server: &Peer,
    path: &str,
    caller: Option<(&Peer, Validity)>,
) -> Result<(), Error> {
    let (roles, allows_grace) = match access(server.role, path) {
        Some(Open) => return Ok(()),
        Some(Roles(roles)) => (roles, false),
        Some(Renewal(roles)) => (roles, true),
        None => (&[][..], false),
    };
    let (peer, validity) = caller.ok_or_else(no_certificate)?;
    let lapsed = |how: &str| {
        Err(Error::Unauthenticated(format!(
            "the certificate of {peer} {how}"
        )))
    };
    match validity {
        Validity::Revoked => lapsed("is revoked; ask an admin for a new join token"),
        Validity::Expired => lapsed("has expired; ask an admin for a new join token"),
        Validity::InGrace if !allows_grace => lapsed("has expired; it may only be renewed"),
        _ if roles.contains(&peer.role) => check_scope(server, path, peer),
        _ if roles.is_empty() => Err(Error::Denied(format!(
            "the {} has no such method; check the address",
            server.role
        ))),
        _ => {
            let roles: Vec<_> = roles.iter().map(Role::to_string).collect();
            Err(Error::Denied(format!(
                "{peer} may not call {path}; that takes the role {}",
                roles.join(" or ")
            )))
        }
    }
}

pub(super) fn no_certificate() -> Error {
    Error::Unauthenticated("this call needs a client certificate".into())
}
