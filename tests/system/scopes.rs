//! People who are scoped to a provider, and the grid operator.

use std::sync::LazyLock;
use std::time::Duration;

use gridseal_api::v1::Role;
use gridseal_cli::Connection;
use prost::Message;
use prost::bytes::{Buf, BufMut};
use prost::encoding::{bytes, string};
use prost_types::field_descriptor_proto::Type;
use prost_types::{DescriptorProto, FileDescriptorSet};
use serde_json::Value;
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::transport::Channel;

use crate::support::{System, column, eventually, http};

/// Everything about the rival's customer and staff has this in it.
const HIDDEN: &str = "hidden";
/// Names of the same length that nothing has.
const ABSENT: &str = "absent";

static PROTOS: LazyLock<FileDescriptorSet> =
    LazyLock::new(|| FileDescriptorSet::decode(gridseal_api::DESCRIPTORS).unwrap());

/// A customer of the provider called rival, with readings, an alarm, a command and a tenant.
pub(crate) struct Customers {
    before: Value,
}

impl Customers {
    pub(crate) async fn of_rival(system: &System) -> Self {
        let choices = "--provider rival --group hidden --attribute address=hidden-lane";
        let meter = system.meter(HIDDEN, choices).await;
        meter.command("alarm tamper").succeeds().await;
        meter.send(0..2, "").succeeds().await;
        system.drained().await;
        system.summary_at(HIDDEN, 2).await;
        for words in [
            "command send hidden read-now",
            "tenant move-in hidden hidden-family --on 2024-01-01",
            "operator add hidden --role operator --provider rival",
        ] {
            system.cli(words).succeeds().await;
        }
        Self {
            before: Self::records(system).await,
        }
    }

    async fn records(system: &System) -> Value {
        let people = system.cli("operator list").json().await["operators"].take();
        let person = people
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == HIDDEN);
        let commands = system.cli("command list hidden").json().await;
        Value::from([
            system.cli("meter show hidden").json().await,
            person.unwrap().clone(),
            commands,
        ])
    }

    /// Calls a method with nothing, and then with each of its texts in turn naming the customer, their
    /// group or the rival's operator. Each answer must be that for a name that nothing has.
    pub(crate) async fn stay_hidden(&self, channel: &Channel, path: &str) {
        let Some(input) = input_of(path) else {
            return;
        };
        let unasked = ask(channel, path, Vec::new()).await;
        // A backup also holds what these very calls have said, so there it is the keys that count.
        let trace = if path.ends_with("/CreateBackup") {
            "\0hidden"
        } else {
            HIDDEN
        };
        assert!(!unasked.contains(trace), "{path}: {unasked:?}");
        for (theirs, nobodys) in requests(input, HIDDEN)
            .into_iter()
            .zip(requests(input, ABSENT))
        {
            let answer = ask(channel, path, theirs).await;
            // Names are shared, so this much cannot be hidden from someone who may add one.
            if path.contains("/AddMeter") && answer.contains("the name \"hidden\" is taken") {
                continue;
            }
            let expected = ask(channel, path, nobodys).await;
            assert_eq!(answer.replace(HIDDEN, ABSENT), expected, "{path}");
        }
    }

    /// The same calls do find the customer for an admin of every provider.
    pub(crate) async fn are_seen_and_unchanged(&self, system: &System) {
        let admin = Connection::open(&system.cluster.context_path())
            .await
            .unwrap();
        let registry = admin.service("registry").await.unwrap();
        let channel = admin.channel(&registry).await.unwrap();
        let path = "/gridseal.v1.RegistryService/GetMeter";
        let request = requests(input_of(path).unwrap(), HIDDEN).remove(0);
        assert!(ask(&channel, path, request).await.contains("hidden-family"));
        assert_eq!(Self::records(system).await, self.before);
    }
}

fn message(name: &str) -> Option<&'static DescriptorProto> {
    let name = name.strip_prefix(".gridseal.v1.")?;
    let mut all = PROTOS.file.iter().flat_map(|file| &file.message_type);
    all.find(|message| message.name() == name)
}

fn input_of(path: &str) -> Option<&'static DescriptorProto> {
    let (service, method) = path.strip_prefix("/gridseal.v1.")?.split_once('/')?;
    let mut services = PROTOS.file.iter().flat_map(|file| &file.service);
    let methods = &services.find(|it| it.name() == service)?.method;
    message(methods.iter().find(|it| it.name() == method)?.input_type())
}

/// For each text in a message, at any depth, the message with only that set.
fn requests(input: &DescriptorProto, text: &str) -> Vec<Vec<u8>> {
    let mut all = Vec::new();
    for field in &input.field {
        let tag = field.number() as u32;
        if field.r#type() == Type::String {
            all.push(Vec::new());
            string::encode(tag, &text.to_owned(), all.last_mut().unwrap());
        }
        for inner in message(field.type_name())
            .iter()
            .flat_map(|it| requests(it, text))
        {
            all.push(Vec::new());
            bytes::encode(tag, &inner, all.last_mut().unwrap());
        }
    }
    all
}

/// All that comes back, as text. Of a stream that does not end, what comes at once.
async fn ask(channel: &Channel, path: &str, request: Vec<u8>) -> String {
    let (mut grpc, mut answer) = (tonic::client::Grpc::new(channel.clone()), String::new());
    grpc.ready().await.unwrap();
    let patience = Duration::from_millis(if path.contains("/Watch") { 30 } else { 60_000 });
    let outcome = async {
        let call = grpc.server_streaming(tonic::Request::new(request), path.parse().unwrap(), Raw);
        let mut stream = call.await?.into_inner();
        while let Ok(next) = tokio::time::timeout(patience, stream.message()).await {
            let Some(bytes) = next? else { break };
            answer += &String::from_utf8_lossy(&bytes);
        }
        Ok::<_, Status>(())
    };
    match outcome.await {
        Ok(()) => answer,
        Err(status) => format!("{:?}: {}", status.code(), status.message()),
    }
}

/// Messages as their bytes.
struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = Vec<u8>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, item: Vec<u8>, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&item);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn decode(&mut self, from: &mut DecodeBuf<'_>) -> Result<Option<Vec<u8>>, Status> {
        Ok(Some(from.copy_to_bytes(from.remaining()).to_vec()))
    }
}

#[tokio::test]
async fn a_scoped_admin_runs_one_provider_and_the_grid_sees_only_crowds() {
    let mut system = System::with(&[("MIN_FEEDER_METERS", "2")]).await;
    system.add(Role::Provider, "rival", "").await;
    let (boss, grid) = (
        system.person("boss", "admin --provider provider").await,
        system.person("network", "grid").await,
    );
    let by = |person: &str, words: &str| system.cli(words).words(person);
    let join = async |name: &str, choices: &str| {
        system
            .meter(name, choices)
            .await
            .send(0..4, "")
            .succeeds()
            .await;
        system.summary_at(name, 4).await;
    };
    tokio::join!(
        join("a", "--provider provider"),
        join("b", "--provider provider"),
        join("lone", "--provider provider --station aggregator"),
        join("hidden-1", "--provider rival"),
        join("hidden-2", "--provider rival"),
    );

    by(&boss, "meter add new").succeeds().await;
    by(&boss, "operator add clerk --role admin")
        .succeeds()
        .await;
    let people = by(&boss, "operator list").json().await["operators"].take();
    assert_eq!(column(&people, "name"), ["boss", "clerk"]);
    assert_eq!(column(&people, "provider"), ["provider"; 2]);
    for words in [
        "status --check",
        "service list",
        "meter list",
        "expiring --within 1000d",
        "readings export --all",
        "readings totals gateway",
        "alarms list",
        "audit list",
        "audit verify",
        "command list",
    ] {
        let mut shown = String::new();
        let works = async || {
            let output = by(&boss, words).output().await;
            shown = String::from_utf8(output.stdout).unwrap();
            output.status.success()
        };
        eventually(words, works).await;
        assert!(
            !shown.contains(HIDDEN) && !shown.contains("rival"),
            "{words}: {shown}"
        );
    }
    for (words, refusal) in [
        ("meter show hidden-1", "there is no meter"),
        ("command send hidden-1 disconnect", "not an enrolled meter"),
        ("meter add hidden-1", "is taken; choose another"),
        ("meter move a --provider rival", "cannot name another"),
        (
            "operator add spy --role admin --provider rival",
            "cannot name another",
        ),
        (
            "service add provider mine --address localhost:1",
            "only people",
        ),
        ("service replace gateway", "there is no service"),
        ("backup registry --output stolen", "scoped to the provider"),
    ] {
        by(&boss, words).fails(&[refusal]).await;
    }
    let log = system.cli("audit list --service registry").json().await;
    let last = log["entries"].as_array().unwrap().last().unwrap();
    assert_eq!(
        [&last["actor"], &last["action"]],
        ["admin/boss", "meter.name-taken"]
    );

    let mut console = by(&boss, "console --listen 127.0.0.1:0").spawn();
    let url = console.line().await;
    let (address, root) = url["http://".len()..].split_once('/').unwrap();
    let (_, page) = http::get(address, &format!("/{root}meters")).await;
    assert!(page.contains("lone") && !page.contains("hidden-"), "{page}");

    // Each meter used 3 Wh and then 7. The aggregator's own is alone, so no subtraction shows it.
    let feeder = async |station: &str| {
        let words = format!("readings feeder {station} --from 2024-01-01 --to 2024-01-01T03:00");
        let totals = by(&grid, &words).json().await["totals"].take();
        let fields =
            |hour: &Value| ["meters", "import_meters", "import_wh"].map(|it| hour[it].as_u64());
        Vec::from_iter(totals.as_array().unwrap().iter().map(fields))
    };
    let totals = |meters| {
        [(4, Some(12)), (4, Some(28)), (0, None)].map(|(n, wh)| [Some(meters), Some(n), wh])
    };
    assert_eq!(feeder("gateway").await, totals(5));
    assert_eq!(feeder("aggregator").await, totals(6));
    join("late", "--provider provider").await;
    assert_eq!(feeder("gateway").await, totals(6));
    by(&grid, "readings totals gateway")
        .fails(&["grid/network may not call"])
        .await;
}
