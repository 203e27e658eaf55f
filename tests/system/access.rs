//! Who may call what, and who may submit for whom.

use gridseal_api::time;
use gridseal_api::v1::delivery::Content;
use gridseal_api::v1::{Batch, Delivery, Role};
use gridseal_cli::Connection;
use gridseal_client::{Dialer, Target, tls_key};
use gridseal_link::{Mailbox, Uplink};
use gridseal_protocol::payload;
use gridseal_protocol::reading::{Quantity, Reading};
use gridseal_runtime::directory::Directory;
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::scopes::Customers;
use crate::support::{Radio, System, insider};

const SERVICES: [Role; 5] = [
    Role::Ca,
    Role::Registry,
    Role::Gateway,
    Role::Aggregator,
    Role::Provider,
];

/// The policy, written out a second time. `None` is a caller without a certificate.
fn may_call(server: Role, method: &str, caller: Option<Role>) -> bool {
    use Role::*;
    let readers = &[Admin, Operator, ReadOnly][..];
    let (servers, callers): (&[Role], &[Role]) = match method {
        "Check" | "Watch" => return true,
        "ServerReflectionInfo" => return caller.is_some(),
        "Introduce" | "Enroll" => return matches!(server, Ca | Registry),
        "Relay" => return server == Registry,
        "Exchange" | "Subscribe" => return matches!(server, Gateway | Aggregator),
        "Renew" if server == Ca => (&[Ca], &[Registry]),
        "Renew" | "GetTrust" => (
            &[Registry],
            &[
                Gateway, Aggregator, Provider, Admin, Operator, ReadOnly, Grid,
            ],
        ),
        "ListMembers" => (&[Registry], &[Admin, Operator, ReadOnly, Grid]),
        "GetFeederTotals" => (&[Provider], &[Admin, Operator, ReadOnly, Grid]),
        "Issue" | "Revoke" | "SyncRevocations" | "RotateKeys" => (&[Ca], &[Registry]),
        "IssueBatch" | "RevokeBatch" => (&[Ca], &[Registry]),
        "WatchDirectory" => (&[Registry], &[Gateway, Aggregator, Provider]),
        "OpenLink" if server == Provider => (&[Provider], &[Aggregator]),
        "OpenLink" => (&[Gateway, Aggregator], &[Gateway]),
        "GetStatus" if server == Ca => (&[Ca], &[Registry, Admin, Operator, ReadOnly]),
        "GetStatus" => (&SERVICES, readers),
        "CreateBackup" => (&SERVICES, &[Admin]),
        "ListAuditEntries" => (&SERVICES, readers),
        "GetMeter" | "ListMeters" | "CountMeters" | "GetCaStatus" => (&[Registry], readers),
        "AddMeter" | "AddMeters" | "MoveMeter" | "SetMeterGroups" | "ReplaceMeter"
        | "RevokeMeter" | "RevokeMeters" | "RemoveMeter" => (&[Registry], &[Admin, Operator]),
        "SetMeterAttributes" | "ChangeTenant" | "UndoTenantChange" => {
            (&[Registry], &[Admin, Operator])
        }
        "MoveGateway" | "MoveMeters" => (&[Registry], &[Admin]),
        "EraseMeterDetails" => (&[Registry], &[Admin]),
        "GetLastSeen" | "ListSeries" => (&[Provider], readers),
        "AddMember" | "SetMemberAddress" | "ReplaceMember" | "RevokeMember" => {
            (&[Registry], &[Admin])
        }
        "StreamUsage" | "StreamSums" | "StreamGaps" | "GetRevisions" | "ReplayReadings" => {
            (&[Provider], readers)
        }
        "ListReadings" | "StreamReadings" | "WatchReadings" | "GetSummary" | "GetTotals" => {
            (&[Provider], readers)
        }
        "GetActivity" | "GetCommand" | "ListCommands" | "ListAlarms" | "WatchAlarms" => {
            (&[Provider], readers)
        }
        "Rotate" | "ListStragglers" => (&[Registry], &[Admin]),
        "DisposeOfQueue" => (&[Registry], &[Admin]),
        "SendCommand" | "PreviewCommand" | "ApproveCommands" | "CancelCommands" => {
            (&[Provider], &[Admin, Operator])
        }
        "ForbidDisconnection" => (&[Registry], &[Admin, Operator]),
        "AllowDisconnection" => (&[Registry], &[Admin]),
        "GetCorrections" => (&[Provider], readers),
        "VoidReadings" | "UndoVoid" | "SetLimit" => (&[Provider], &[Admin, Operator]),
        "EraseMeter" | "EraseReadings" => (&[Provider], &[Admin]),
        new => panic!("{new} has no rule; add one to the policy and one here"),
    };
    servers.contains(&server) && caller.is_some_and(|caller| callers.contains(&caller))
}

/// What a person who is scoped to a provider may call, of all that their role may.
fn is_in_scope(server: Role, method: &str, scope: &str) -> bool {
    let everywhere = "Check Watch Introduce Enroll Relay Exchange Subscribe";
    let at_shared_services = "ServerReflectionInfo GetStatus GetCaStatus Renew GetTrust GetMeter ListMeters CountMeters \
        AddMeter AddMeters MoveMeter SetMeterGroups ForbidDisconnection AllowDisconnection SetMeterAttributes \
        ChangeTenant UndoTenantChange EraseMeterDetails ReplaceMeter RevokeMeter ListMembers AddMember \
        ReplaceMember RevokeMember RevokeMeters RemoveMeter";
    let is_in = |names: &str| names.split(' ').any(|name| name == method);
    is_in(everywhere)
        || match server {
            Role::Provider => scope == "provider",
            _ => is_in(at_shared_services),
        }
}

/// The path of every method that any server has.
fn every_method() -> Vec<String> {
    use tonic_reflection::pb::{v1, v1alpha};
    let sets = [
        gridseal_api::DESCRIPTORS,
        tonic_health::pb::FILE_DESCRIPTOR_SET,
        v1::FILE_DESCRIPTOR_SET,
        v1alpha::FILE_DESCRIPTOR_SET,
    ];
    let mut paths = Vec::new();
    for file in sets
        .iter()
        .flat_map(|set| FileDescriptorSet::decode(*set).unwrap().file)
    {
        for service in &file.service {
            paths.extend(
                service.method.iter().map(|method| {
                    format!("/{}.{}/{}", file.package(), service.name(), method.name())
                }),
            );
        }
    }
    paths
}

/// Calls any method with one empty message.
#[tokio::test]
async fn health_is_given_for_each_service_of_the_server_and_no_other() {
    let system = System::start().await;
    let connection = system.cluster.connect().await.unwrap();
    let provider = connection.service("provider").await.unwrap();
    let channel = connection.channel(&provider).await.unwrap();
    let mut health = tonic_health::pb::health_client::HealthClient::new(channel);
    let mut check = async |service: &str| {
        let request = tonic_health::pb::HealthCheckRequest {
            service: service.into(),
        };
        let answer = health.check(request).await.map_err(|status| status.code());
        answer.map(|answer| answer.into_inner().status().as_str_name())
    };
    assert_eq!(check("gridseal.v1.ReadingService").await, Ok("SERVING"));
    assert_eq!(
        check("gridseal.v1.MeterService").await,
        Err(tonic::Code::NotFound)
    );
}

async fn call(channel: Channel, path: &str) -> Result<(), Status> {
    let mut grpc = tonic::client::Grpc::new(channel);
    grpc.ready()
        .await
        .map_err(|error| Status::unavailable(error.to_string()))?;
    grpc.server_streaming(
        tonic::Request::new(()),
        path.parse().unwrap(),
        tonic_prost::ProstCodec::<(), ()>::default(),
    )
    .await
    .map(drop)
}

fn pem(system: &System, name: &str) -> Vec<u8> {
    pem::parse(std::fs::read(system.path("operator").join(name)).unwrap())
        .unwrap()
        .into_contents()
}

fn target(system: &System, role: Role) -> Target {
    Target::only(
        role,
        &system
            .cluster
            .address(&role.to_string())
            .unwrap()
            .to_string(),
    )
}

#[tokio::test]
async fn every_method_of_every_server_is_open_to_its_roles_and_scopes_alone() {
    let mut system = System::start().await;
    let mut radio = Radio::enrolled(&system, "m", "").await;
    radio.deliver(0).await;
    system.add(Role::Provider, "rival", "").await;
    let rivals = Customers::of_rival(&system).await;

    let mut callers = vec![(None, None, Dialer::trusting(&pem(&system, "ca.pem")))];
    for role in [Role::Admin, Role::Operator, Role::ReadOnly, Role::Grid] {
        for scope in [None, Some("provider"), Some("rival")] {
            let name = format!("{role}-of-{}", scope.unwrap_or("all"));
            let flag = scope.map(|scope| format!("--provider {scope}"));
            system
                .person(&name, &format!("{role} {}", flag.unwrap_or_default()))
                .await;
            let connection = Connection::open(&system.path(&format!("{name}/context.toml")))
                .await
                .unwrap();
            callers.push((Some(role), scope, connection.dialer().clone()));
        }
    }
    for role in &SERVICES[1..] {
        let dialer = insider(&system, *role, &role.to_string()).await.dialer();
        callers.push((Some(*role), None, dialer));
    }

    let paths = every_method();
    for server in SERVICES {
        for (caller, scope, dialer) in &callers {
            let channel = dialer.connect(&target(&system, server)).await.unwrap();
            let is_outsider = *scope == Some("provider") || *caller == Some(Role::Grid);
            for path in &paths {
                let outcome = call(channel.clone(), path).await;
                let turned_away = outcome.as_ref().is_err_and(|status| match status.code() {
                    Code::Unauthenticated => status.message().contains("client certificate"),
                    code => matches!(code, Code::PermissionDenied | Code::Unimplemented),
                });
                let method = path.rsplit('/').next().unwrap();
                let expected = may_call(server, method, *caller)
                    && scope.is_none_or(|scope| is_in_scope(server, method, scope));
                assert_eq!(
                    !turned_away, expected,
                    "{caller:?} of {scope:?} calling {path} at the {server}: {outcome:?}"
                );
                if expected && is_outsider && !may_call(server, method, None) {
                    rivals.stay_hidden(&channel, path).await;
                }
            }
        }
    }
    rivals.are_seen_and_unchanged(&system).await;
    radio.deliver(1).await;
    system.summary_at("m", 2).await;
}

#[tokio::test]
async fn a_certificate_from_another_ca_is_refused_in_both_directions() {
    let (system, foreign) = tokio::join!(System::start(), System::start());
    let foreign_admin = tls_key(
        &pem(&foreign, "key.pem"),
        &pem(&foreign, "cert.pem"),
        &pem(&foreign, "ca.pem"),
    )
    .unwrap();
    let dialer = Dialer::trusting(&pem(&system, "ca.pem")).presenting(foreign_admin);
    for server in SERVICES {
        let status = async {
            anyhow::Ok(
                call(
                    dialer.connect(&target(&system, server)).await?,
                    "/gridseal.v1.OperationsService/GetStatus",
                )
                .await?,
            )
        };
        assert!(
            status.await.is_err(),
            "the {server} took another CA's admin"
        );
        let refusal = dialer
            .connect(&target(&foreign, server))
            .await
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("from another CA"), "{refusal}");
    }
    let posing = Target {
        role: Some(Role::Registry),
        ..target(&system, Role::Gateway)
    };
    assert!(
        dialer
            .connect(&posing)
            .await
            .unwrap_err()
            .to_string()
            .contains("gateway/gateway answers there")
    );
}

#[tokio::test]
async fn a_station_can_submit_only_for_the_meters_below_it() {
    let mut system = System::start().await;
    system.add(Role::Gateway, "captured", "aggregator").await;
    for (name, station) in [
        ("own", "captured"),
        ("neighbour", "gateway"),
        ("above", "aggregator"),
    ] {
        let mut meter = Radio::enrolled(&system, name, &format!("--station {station}")).await;
        meter.send_half_hours(0..1).await;
        system.summary_at(name, 1).await;
    }
    let node = insider(&system, Role::Gateway, "captured").await;
    let directory = Directory::follow(&node).await.unwrap();
    let mut link = Uplink::open(
        &node,
        &directory,
        &Mailbox::open(&node),
        &directory.service("aggregator").unwrap(),
    )
    .await
    .unwrap();

    let mut forged = payload::Uplink::new();
    forged
        .push_readings(&[Reading::interval(Quantity::Import, 0, 1800, 1000)])
        .unwrap();
    let delivery = |meter: &str, content| Delivery {
        meter: meter.into(),
        received_at: time::now(),
        content: Some(content),
        enrolment: None,
    };
    let mut deliveries = Vec::from(
        ["neighbour", "own", "above", "nobody", ""]
            .map(|meter| delivery(meter, Content::Payload(forged.as_bytes().to_vec()))),
    );
    deliveries.push(delivery(
        "",
        Content::FailedAuthenticationAt("gateway".into()),
    ));
    assert_eq!(
        link.send(&Batch {
            deliveries,
            ..Default::default()
        })
        .await
        .unwrap(),
        [0, 2, 3, 4, 5]
    );
    for (name, readings) in [("own", 2), ("neighbour", 1), ("above", 1)] {
        system.summary_at(name, readings).await;
    }
}
