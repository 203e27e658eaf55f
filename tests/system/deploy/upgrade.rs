//! The chart's secrets across an upgrade, against a stand-in for the Kubernetes API.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpListener;

use super::chart::{named, render};

const SECRET: &str = "pilot-gridseal-bootstrap";

/// What a cluster that holds only `secret` answers, by path.
fn cluster(secret: &Value) -> BTreeMap<String, Value> {
    let kinds = |version: &str, kinds: &[(&str, &str)]| {
        let resources = kinds.iter().map(|(kind, name)| {
            json!({ "kind": kind, "name": name, "namespaced": true, "verbs": ["get"] })
        });
        json!({ "groupVersion": version, "resources": resources.collect::<Vec<_>>() })
    };
    let groups = ["apps", "networking.k8s.io"].map(|name| {
        json!({ "name": name, "versions": [{ "groupVersion": format!("{name}/v1"), "version": "v1" }] })
    });
    let core = [
        ("Secret", "secrets"),
        ("ConfigMap", "configmaps"),
        ("Service", "services"),
    ];
    let policies = [("NetworkPolicy", "networkpolicies")];
    let answers = [
        (
            "/version",
            json!({ "major": "1", "minor": "35", "gitVersion": "v1.35.0" }),
        ),
        ("/api", json!({ "versions": ["v1"] })),
        ("/api/v1", kinds("v1", &core)),
        ("/apis", json!({ "groups": groups })),
        (
            "/apis/apps/v1",
            kinds("apps/v1", &[("StatefulSet", "statefulsets")]),
        ),
        (
            "/apis/networking.k8s.io/v1",
            kinds("networking.k8s.io/v1", &policies),
        ),
        (
            &format!("/api/v1/namespaces/metering/secrets/{SECRET}"),
            secret.clone(),
        ),
    ];
    answers
        .map(|(path, answer)| (path.to_owned(), answer))
        .into()
}

async fn serve(listener: TcpListener, answers: BTreeMap<String, Value>) {
    loop {
        let (mut socket, _) = listener.accept().await.unwrap();
        let answers = answers.clone();
        tokio::spawn(async move {
            let mut lines = BufReader::new(&mut socket).lines();
            let request = lines.next_line().await.ok()??;
            while !lines.next_line().await.ok()??.is_empty() {}
            let (status, body) = match answers.get(request.split([' ', '?']).nth(1)?) {
                Some(answer) => ("200 OK", answer.to_string()),
                None => ("404 Not Found", String::new()),
            };
            let head = "Content-Type: application/json\r\nConnection: close";
            let response = format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}");
            socket.write_all(response.as_bytes()).await.ok()
        });
    }
}

#[tokio::test]
#[ignore = "needs the tools of .ci/tools"]
async fn secrets_are_random_and_an_upgrade_keeps_them() {
    let dir = tempfile::tempdir().unwrap();
    let secret =
        async |flags: &str| named(&render(flags, dir.path()).await, "Secret", SECRET).clone();
    let (installed, elsewhere) = (secret("").await, secret("").await);
    let keys = installed["data"].as_object().unwrap();
    assert_eq!(keys.len(), 6);
    assert!(
        keys.iter()
            .all(|(key, value)| elsewhere["data"][key] != *value)
    );

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    tokio::spawn(serve(listener, cluster(&installed)));
    let flags = format!(
        "--is-upgrade --dry-run=server --disable-openapi-validation --kube-apiserver http://{address} \
        --set gateways[0].name=gateway,gateways[1].name=north"
    );
    let mut upgraded = secret(&flags).await;
    let added = upgraded["data"]
        .as_object_mut()
        .unwrap()
        .remove("join-north");
    assert!(added.is_some());
    assert_eq!(upgraded["data"], installed["data"]);
}
