//! The webhook bridge, against a receiver that checks signatures. What the bridges share is tested here too.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::http::{HeaderMap, StatusCode, Uri};
use base64::prelude::{BASE64_STANDARD, Engine};
use gridseal_api::time;
use gridseal_client::Peer;
use hmac::{Hmac, KeyInit, Mac};
use serde_json::{Value, json};
use sha2::Sha256;
use tokio::net::TcpListener;

use super::{Bridge, half_hours, has_all};
use crate::commands::with_program;
use crate::support::{System, eventually, free_address, http};

const KEY: &str = "whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw";

fn sign(id: &str, timestamp: &str, body: &str) -> String {
    let key = BASE64_STANDARD.decode(&KEY["whsec_".len()..]).unwrap();
    let mac = Hmac::<Sha256>::new_from_slice(&key).unwrap();
    let mac = mac.chain_update(format!("{id}.{timestamp}.{body}"));
    format!("v1,{}", BASE64_STANDARD.encode(mac.finalize().into_bytes()))
}

#[test]
fn the_receiver_here_signs_as_the_standards_own_libraries_do() {
    assert_eq!(
        sign(
            "msg_p5jXN8AQM9LWM0D4loKWxJek",
            "1614265330",
            r#"{"test": 2432232314}"#
        ),
        "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
    );
}

#[derive(Default)]
struct Inbox {
    /// What it answers.
    status: StatusCode,
    /// The path and the id of each request.
    requests: Vec<(String, String)>,
    /// Those that it has accepted.
    batches: Vec<Vec<Value>>,
}

struct Receiver {
    address: SocketAddr,
    inbox: Arc<Mutex<Inbox>>,
}

impl Receiver {
    async fn start(system: &System) -> Self {
        std::fs::write(system.path("webhook.key"), format!("{KEY}\n")).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let receiver = Self {
            address: listener.local_addr().unwrap(),
            inbox: Arc::default(),
        };
        let inbox = receiver.inbox.clone();
        let receive = move |uri: Uri, headers: HeaderMap, body: String| async move {
            let header = |name: &str| headers[name].to_str().unwrap().to_owned();
            let (id, timestamp) = (header("webhook-id"), header("webhook-timestamp"));
            assert_eq!(header("webhook-signature"), sign(&id, &timestamp, &body));
            assert!(timestamp.parse::<u64>().unwrap().abs_diff(time::now()) < 300);
            let mut inbox = inbox.lock().unwrap();
            inbox.requests.push((uri.path().to_owned(), id));
            if inbox.status.is_success() {
                let body: Value = serde_json::from_str(&body).unwrap();
                inbox.batches.push(body["data"].as_array().unwrap().clone());
            }
            (inbox.status, [("location", "/elsewhere")])
        };
        tokio::spawn(axum::serve(listener, Router::new().fallback(receive)).into_future());
        receiver
    }

    fn words(&self) -> String {
        let url = format!("http://{}/hidden-path", self.address);
        format!("webhook --url {url} --signing-key-file webhook.key")
    }

    fn answer(&self, status: StatusCode) {
        self.inbox.lock().unwrap().status = status;
    }

    fn messages(&self) -> Vec<Value> {
        self.inbox.lock().unwrap().batches.concat()
    }

    async fn gets(&self, meter: &str, wanted: std::ops::Range<u64>) {
        eventually(&format!("{wanted:?} of {meter} have come"), async || {
            has_all(&self.messages(), meter, wanted.clone())
        })
        .await;
    }

    /// The first message that has all of `fields`.
    async fn gets_one(&self, fields: Value) -> Value {
        let wanted = fields.as_object().unwrap();
        let is_it = |it: &Value| wanted.iter().all(|(name, value)| it[name] == *value);
        eventually(&format!("{fields} has come"), async || {
            self.messages().iter().any(is_it)
        })
        .await;
        self.messages().into_iter().find(is_it).unwrap()
    }
}

#[tokio::test]
async fn a_key_is_written_in_the_standards_form_and_one_in_hex_is_refused() {
    let system = System::start().await;
    system.cli("secrets --webhook good.key").succeeds().await;
    let line = std::fs::read_to_string(system.path("good.key")).unwrap();
    let key = line.trim_end().strip_prefix("whsec_").unwrap();
    assert_eq!(BASE64_STANDARD.decode(key).unwrap().len(), 32);

    system.cli("secrets hex.key").succeeds().await;
    let line = std::fs::read_to_string(system.path("hex.key")).unwrap();
    assert_eq!(hex::decode(line.trim_end()).unwrap().len(), 32);
    let words = format!("--url http://{} --signing-key-file hex.key", free_address());
    let bridge = system.cli("bridge webhook --dir bridge").words(&words);
    bridge.fails(&["gridseal secrets --webhook"]).await;
}

#[tokio::test]
async fn a_batch_is_signed_and_repeated_until_it_is_accepted_and_a_stall_says_why() {
    let system = System::start().await;
    let (receiver, meter) = (Receiver::start(&system).await, system.meter("m", "").await);
    meter.send(0..25, "").succeeds().await;
    system.summary_at("m", 25).await;

    receiver.answer(StatusCode::TEMPORARY_REDIRECT);
    let monitor = free_address().to_string();
    let words = format!(
        "{} --batch-size 10 --monitor-listen {monitor}",
        receiver.words()
    );
    let mut bridge = Bridge::start(&system, &words);
    bridge.says("redirects are not followed").await;
    receiver.answer(StatusCode::INTERNAL_SERVER_ERROR);
    bridge.says("it answered 500").await;
    assert!(!bridge.log().contains("hidden-path"));
    assert_eq!(http::get(&monitor, "/readyz").await.0, 503);
    let metrics = http::get(&monitor, "/metrics").await.1;
    assert!(metrics.contains("gridseal_bridge_stalled 1"), "{metrics}");
    let mut requests = receiver.inbox.lock().unwrap().requests.clone();
    requests.dedup();
    assert!(matches!(&requests[..], [(path, _)] if path == "/hidden-path"));

    bridge.kill().await;
    receiver.answer(StatusCode::NO_CONTENT);
    let _bridge = Bridge::start(&system, &words);
    receiver.gets("m", 0..25).await;
    let sizes = Vec::from_iter(receiver.inbox.lock().unwrap().batches.iter().map(Vec::len));
    assert_eq!(sizes.iter().max(), Some(&10));
    let first =
        json!({ "type": "reading", "provider": "provider", "time": "2024-01-01T00:00:00Z" });
    assert_eq!(receiver.gets_one(first).await["unit"], "mWh");
    eventually("it is ready", async || {
        http::get(&monitor, "/readyz").await.0 == 200
    })
    .await;
}

#[tokio::test]
async fn alarms_and_results_come_after_a_stop_and_only_new_leaves_the_past_out() {
    let system = System::start().await;
    let (receiver, meter) = (Receiver::start(&system).await, system.meter("m", "").await);
    let expiring = || system.cli("command send m reconnect --lifetime 1s");
    let is_expired = async || {
        system
            .cli("command list")
            .succeeds()
            .await
            .contains("expired")
    };
    meter.command("alarm tamper").succeeds().await;
    meter.send(0..3, "").succeeds().await;
    system.summary_at("m", 3).await;
    system.drained().await;
    expiring().succeeds().await;
    eventually("the command has expired", is_expired).await;

    let words = format!("{} --only-new", receiver.words());
    let mut bridge = Bridge::start(&system, &words);
    bridge.says("following the provider").await;
    bridge.kill().await;
    meter.command("alarm power-lost").succeeds().await;
    meter.send(3..5, "").succeeds().await;
    let flags = with_program(&system);
    let _agent = meter.command("run --log error").words(&flags).spawn();
    let disconnect = system.cli("command send m disconnect --wait");
    disconnect.succeeds().await;

    let _bridge = Bridge::start(&system, &words);
    receiver.gets("m", 3..5).await;
    receiver
        .gets_one(json!({ "type": "alarm", "meter": "m", "kind": "power-lost" }))
        .await;
    receiver
        .gets_one(json!({ "type": "command", "action": "disconnect", "state": "executed" }))
        .await;
    let messages = receiver.messages();
    assert_eq!(half_hours(&messages, "m"), [3, 4].into());
    let is_old = |it: &Value| it["kind"] == "tamper" || it["action"] == "reconnect";
    assert!(!messages.iter().any(is_old), "{messages:?}");
}

#[tokio::test]
async fn a_bridge_that_fell_behind_or_whose_provider_was_restored_catches_up_from_the_store() {
    let mut system = System::with(&[("STREAM_MIB", "0")]).await;
    let receiver = Receiver::start(&system).await;
    let (long, short) = (
        system.meter("long", "").await,
        system.meter("short", "").await,
    );
    let mut bridge = Bridge::start(&system, &receiver.words());
    short.send(0..3, "").succeeds().await;
    receiver.gets("short", 0..3).await;
    bridge.kill().await;

    let void = "readings void short --from 2024-01-01 --to 2024-01-02 --reason wrong --yes";
    system.cli(void).succeeds().await;
    long.send(0..1200, "").succeeds().await;
    system.summary_at("long", 1200).await;
    short.send(100..102, "").succeeds().await;
    system.summary_at("short", 2).await;
    let mut bridge = Bridge::start(&system, &receiver.words());
    bridge.says("does not reach back").await;
    receiver.gets("long", 0..1200).await;
    receiver.gets("short", 100..102).await;
    receiver
        .gets_one(json!({ "type": "void", "meter": "short", "to": "2024-01-02T00:00:00Z" }))
        .await;
    bridge.says("caught up").await;

    system.back_up("provider").await;
    for end in [103, 104] {
        short.send(102..end, "").succeeds().await;
        receiver.gets("short", 102..end).await;
    }
    bridge.kill().await;
    system.drained().await;
    system.restore("provider").await;
    let bridge = Bridge::start(&system, &receiver.words());
    bridge.says("as after a restore").await;
    short.send(104..106, "").succeeds().await;
    receiver.gets("short", 104..106).await;
}

#[tokio::test]
async fn it_logs_in_by_a_secret_once_the_registry_is_there_and_again_by_a_new_one() {
    let mut system = System::start().await;
    let (receiver, meter) = (Receiver::start(&system).await, system.meter("m", "").await);
    meter.send(0..3, "").succeeds().await;
    let registry = system.status("registry").await["address"].take();
    system.stop("registry").await;
    system.cli("secrets bridge.secret").succeeds().await;
    let joining = format!(
        "--secret-file bridge.secret --registry {}",
        registry.as_str().unwrap()
    );
    let words = format!("{} {joining}", receiver.words());
    let mut bridge = Bridge::start(&system, &words);
    bridge.says("cannot reach the registry").await;

    let (members, secret) = (system.path("members.toml"), system.path("bridge.secret"));
    let member = "[[member]]\nname = 'bridge'\nrole = 'read-only'\nprovider = 'provider'";
    std::fs::write(&members, format!("{member}\nsecret-file = {secret:?}\n")).unwrap();
    let setting = (
        "registry/GRIDSEAL_MEMBERS_FILE".into(),
        members.display().to_string(),
    );
    system.cluster.environment.push(setting);
    system.launch("registry").await;
    receiver.gets("m", 0..3).await;
    assert!(!bridge.log().contains("a read-only login is all"));

    bridge.kill().await;
    eventually("the registry reaches the CA again", async || {
        system.cli("operator replace bridge").try_run().await
    })
    .await;
    std::fs::remove_file(secret).unwrap();
    system.cli("secrets bridge.secret").succeeds().await;
    system.stop("registry").await;
    system.launch("registry").await;
    let bridge = Bridge::start(&system, &words);
    bridge.says("the earlier login there").await;
    meter.send(3..5, "").succeeds().await;
    receiver.gets("m", 3..5).await;
}

#[tokio::test]
async fn the_login_renews_itself_while_nothing_happens() {
    let mut system = System::start().await;
    let (receiver, meter) = (Receiver::start(&system).await, system.meter("m", "").await);
    system.stop("ca").await;
    // It has a third of this in which to renew, however busy the machine is.
    let lifetime = ("GRIDSEAL_OPERATOR_LIFETIME".into(), "27s".into());
    system.cluster.environment.push(lifetime);
    system.launch("ca").await;
    let token = system
        .cli("operator add reader --role read-only")
        .succeeds()
        .await;
    eventually("the registry reaches the CA again", async || {
        system
            .cli("login --dir bridge --token")
            .arg(&token)
            .try_run()
            .await
    })
    .await;
    let expiry = || {
        let text = std::fs::read(system.path("bridge/operator/cert.pem")).unwrap();
        Peer::parse(pem::parse(text).unwrap().contents())
            .unwrap()
            .expires_at
    };
    let first = expiry();

    let _bridge = Bridge::start(&system, &receiver.words());
    eventually(
        "the first certificate is replaced, and has expired",
        async || expiry() > first && time::now() > first,
    )
    .await;
    meter.send(0..3, "").succeeds().await;
    receiver.gets("m", 0..3).await;
}
