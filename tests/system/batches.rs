//! Enrolling and revoking many meters at once.

use futures_util::future::join_all;
use gridseal_api::v1::ca_service_client::CaServiceClient;
use gridseal_api::v1::enrollment_service_client::EnrollmentServiceClient;
use gridseal_api::v1::operations_service_client::OperationsServiceClient;
use gridseal_api::v1::*;
use gridseal_api::{MAX_REVOCATIONS, hash_secret};
use gridseal_cli::Connection;
use gridseal_client::{Dialer, NewKeys, Target};
use serde_json::json;
use tonic::Code;

use crate::support::{Meter, Radio, System, column, eventually, insider};

/// Adds the meters `m-0000` and so on, which `meters.csv` then lists, and returns their tokens.
async fn import(system: &System, count: usize) -> Vec<JoinToken> {
    let rows: String = (0..count).map(|n| format!("m-{n:04}\n")).collect();
    std::fs::write(system.path("meters.csv"), format!("name\n{rows}")).unwrap();
    let import = system.cli("meter import meters.csv --output tokens.csv");
    import.succeeds().await;
    let text = std::fs::read_to_string(system.path("tokens.csv")).unwrap();
    let rows = text.lines().skip(1);
    rows.map(|row| row.split_once(',').unwrap().1.parse().unwrap())
        .collect()
}

async fn audited(system: &System, action: &str) -> usize {
    let log = system.cli("audit list").json().await;
    let actions = column(&log["entries"], "action");
    actions.iter().filter(|it| *it == action).count()
}

async fn revoked(system: &System) -> Vec<String> {
    let listed = system.cli("meter list --standing revoked").json().await;
    column(&listed["meters"], "name")
}

fn meter(name: &str) -> Option<Subject> {
    Some(Subject {
        role: Role::Meter.into(),
        name: name.into(),
        generation: 1,
        ..Default::default()
    })
}

#[tokio::test]
async fn meters_that_enrol_together_each_get_their_own_answer() {
    let system = System::start().await;
    let tokens = import(&system, 80).await;
    let registry = Target::only(Role::Registry, &tokens[0].address);
    let channel = Dialer::for_token(&tokens[0]).connect(&registry).await;
    let registry = EnrollmentServiceClient::new(channel.unwrap());
    let enrol = async |token: &JoinToken, is_sound: bool| {
        let keys = NewKeys::generate(Role::Meter).unwrap();
        let context = hash_secret(if is_sound { &token.secret[..] } else { &[] });
        let request = EnrollRequest {
            secret: token.secret.clone(),
            keys: Some(keys.requests(&context).unwrap()),
            ..Default::default()
        };
        let answer = registry.clone().enroll(request).await;
        let answer = answer.map_err(|status| status.code())?.into_inner();
        let accepted = keys.accept(&answer.grant.unwrap(), &answer.trust.unwrap());
        Ok::<_, Code>(accepted.unwrap()[0].certificate().name().to_owned())
    };

    let numbered = tokens.iter().enumerate();
    let outcomes = join_all(numbered.map(|(n, token)| enrol(token, n % 8 != 0))).await;
    for (n, mut outcome) in outcomes.into_iter().enumerate() {
        if n % 8 == 0 {
            assert_eq!(outcome, Err(Code::InvalidArgument));
            outcome = enrol(&tokens[n], true).await;
        }
        assert_eq!(outcome, Ok(format!("m-{n:04}")));
    }
    assert_eq!(audited(&system, "meter.enroll").await, 80);
}

#[tokio::test]
async fn the_ca_judges_each_request_of_a_batch_as_it_would_alone() {
    let system = System::start().await;
    let registry = insider(&system, Role::Registry, "registry").await;
    let mut ca = CaServiceClient::new(registry.issuer_channel().await.unwrap());
    let enrol = |subject, context: &[u8]| IssueRequest {
        subject,
        keys: NewKeys::generate(Role::Meter)
            .and_then(|keys| keys.requests(context))
            .ok(),
        proof_context: b"token".to_vec(),
        enrollment: true,
        ..Default::default()
    };
    let revocation = |name| RevokeRequest {
        subject: meter(name),
        serials: Vec::new(),
    };
    let requests = vec![revocation("gone"), revocation("also gone")];
    let revoked = ca.revoke_batch(RevokeBatchRequest { requests }).await;
    revoked.unwrap();

    let itself = Subject {
        role: Role::Registry.into(),
        ..Default::default()
    };
    let (requests, expected): (Vec<_>, Vec<_>) = [
        (enrol(meter("first"), b"token"), Code::Ok),
        (enrol(meter("unproven"), b"other"), Code::InvalidArgument),
        (enrol(meter("first"), b"token"), Code::PermissionDenied),
        (enrol(meter("gone"), b"token"), Code::PermissionDenied),
        (enrol(meter("also gone"), b"token"), Code::PermissionDenied),
        (enrol(Some(itself), b"token"), Code::PermissionDenied),
        (enrol(None, b"token"), Code::InvalidArgument),
        (enrol(meter("last"), b"token"), Code::Ok),
    ]
    .into_iter()
    .unzip();
    let issued = ca.issue_batch(IssueBatchRequest { requests }).await;
    let results = issued.unwrap().into_inner().results;
    let codes: Vec<_> = results.iter().map(|it| Code::from(it.code)).collect();
    assert_eq!(codes, expected);
    assert!((results.iter()).all(|it| it.grant.is_some() == it.error.is_empty()));

    // The ledger has both certificates, since the CA is not told their serials.
    let requests = vec![revocation("first"), revocation("last")];
    let revoked = ca.revoke_batch(RevokeBatchRequest { requests }).await;
    let signed = revoked.unwrap().into_inner().revocations;
    let list = registry.revocations().verify(&signed).unwrap().unwrap();
    assert_eq!(list.entries().len(), 2);
}

#[tokio::test]
async fn a_file_of_meters_is_revoked_only_when_confirmed_and_all_known() {
    let system = System::start().await;
    let tokens = import(&system, 1001).await;
    let mut spared = Radio::enrolled(&system, "spared", "").await;
    let mut stolen = Radio::enrolled(&system, "stolen", "").await;
    spared.deliver(0).await;
    stolen.deliver(0).await;
    let listed = std::fs::read_to_string(system.path("meters.csv")).unwrap();
    let write = |more: &str| std::fs::write(system.path("lot.csv"), listed.clone() + more).unwrap();
    let revoke = |flags: &str| system.cli("meter revoke --file lot.csv").words(flags);

    write("stollen\n");
    let said = revoke("--yes").fails(&["nothing was revoked"]).await;
    assert!(said.contains("there is no meter \"stollen\""), "{said}");
    write("stolen,too\n");
    revoke("--yes").fails(&["lot.csv", "line 1003"]).await;
    write("stolen\nstolen\n");
    revoke("").fails(&["would revoke 1002 ", "--yes"]).await;
    assert!(revoked(&system).await.is_empty());

    for (newly, already) in [(1002, 0), (0, 1002)] {
        let expected = json!({ "newly_revoked": newly, "already_revoked": already });
        assert_eq!(revoke("--yes").json().await, expected);
    }
    assert_eq!(audited(&system, "meter.revoke").await, 1002);
    let late = Meter::at(system.path("late"));
    let token = tokens[1000].to_text();
    late.enroll(&token).fails(&["withdrawn"]).await;
    eventually("only one session is left", async || {
        system.status("gateway").await["sessions"] == 1
    })
    .await;
    spared.deliver(1).await;

    let admin = Connection::open(&system.cluster.context_path()).await;
    let mut registry = admin.unwrap().registry().await.unwrap();
    let too_many = registry.revoke_meters(RevokeMetersRequest {
        names: vec!["spared".into(); MAX_REVOCATIONS + 1],
        dry_run: false,
    });
    assert_eq!(too_many.await.unwrap_err().code(), Code::InvalidArgument);
}

#[tokio::test]
async fn a_group_is_revoked_within_the_scope_and_listed_once_the_ca_is_back() {
    let mut system = System::start().await;
    system.add(Role::Provider, "rival", "").await;
    for (name, choices) in [
        ("a", "--provider provider --group north"),
        ("b", "--provider provider --group north"),
        ("south", "--provider provider --group south"),
        ("theirs", "--provider rival --group north"),
    ] {
        system.meter(name, choices).await;
    }
    let as_clerk = system.person("clerk", "operator --provider provider").await;
    let registry = insider(&system, Role::Registry, "registry").await;
    system.stop("ca").await;

    let revoke = |words: &str| {
        system
            .cli("meter revoke --yes")
            .words(&as_clerk)
            .words(words)
    };
    revoke("a theirs").fails(&["nothing was revoked"]).await;
    revoke("--group west").fails(&["has no meter"]).await;
    revoke("--group=").fails(&["group"]).await;
    let away = ["2 are marked as revoked", "when the CA is back"];
    revoke("--group north").fails(&away).await;
    assert_eq!(revoked(&system).await, ["a", "b"]);

    system.launch("ca").await;
    let ca = CaServiceClient::new(registry.issuer_channel().await.unwrap());
    eventually("the CA lists both", async || {
        let request = SyncRevocationsRequest::default();
        let synced = ca.clone().sync_revocations(request).await.unwrap();
        let list = registry.revocations().verify(&synced.get_ref().revocations);
        list.unwrap().is_some_and(|list| list.entries().len() == 2)
    })
    .await;
}

#[tokio::test]
async fn a_list_of_a_hundred_thousand_reaches_every_service() {
    let system = System::start().await;
    let registry = insider(&system, Role::Registry, "registry").await;
    let request = RevokeRequest {
        subject: meter("many"),
        serials: (0..100_000)
            .map(|_| rand::random::<[u8; 8]>().to_vec())
            .collect(),
    };
    let mut ca = CaServiceClient::new(registry.issuer_channel().await.unwrap());
    let signed = ca.revoke(request).await.unwrap().into_inner().revocations;
    let list = registry.revocations().verify(&signed).unwrap().unwrap();
    assert_eq!(list.entries().len(), 100_000);

    let admin = Connection::open(&system.cluster.context_path()).await;
    let admin = admin.unwrap();
    for name in ["registry", "gateway", "aggregator", "provider"] {
        let channel = admin.channel(&admin.service(name).await.unwrap()).await;
        let service = OperationsServiceClient::new(channel.unwrap());
        eventually(&format!("the {name} has the list"), async || {
            let status = service.clone().get_status(GetStatusRequest {}).await;
            status.unwrap().get_ref().revocation_number == list.number()
        })
        .await;
    }
}
