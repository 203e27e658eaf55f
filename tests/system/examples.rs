//! The Python meter, which knows only docs/protocol.md. `.ci/examples` runs these.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use gridseal_api::v1::JoinToken;
use prost::Message;

use crate::support::{Program, System};

fn python(system: &System, words: &str) -> Program {
    let interpreter = std::env::var("GRIDSEAL_EXAMPLES_PYTHON")
        .expect("set GRIDSEAL_EXAMPLES_PYTHON to a Python with the example's packages");
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/examples/python-meter/meter.py"
    );
    let program = Program::new(&interpreter)
        .arg("-B")
        .arg(script)
        .words(words);
    program.arg("--dir").arg(system.path("python"))
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_EXAMPLES_PYTHON"]
async fn the_python_meter_enrols_and_delivers() {
    let system = System::start().await;
    let token = system.cli("meter add py").succeeds().await;
    let enroll = || python(&system, "enroll").arg("--token").arg(&token);
    enroll().succeeds().await;
    // As if the answer had been lost.
    std::fs::remove_file(system.path("python/enrolment")).unwrap();
    enroll().succeeds().await;

    // Several frames' worth, with a gap and values of every length.
    let sent: Vec<_> = (0..200u64)
        .filter(|n| *n != 77)
        .map(|n| (1_704_067_200 + 1800 * n, n * n * n))
        .collect();
    let lines = sent
        .iter()
        .map(|(start, wh)| format!("{start},1800,{wh}\n"));
    let file = system.path("readings.csv");
    std::fs::write(&file, lines.collect::<String>()).unwrap();
    python(&system, "send").arg(&file).succeeds().await;

    system.summary_at("py", sent.len() as u64).await;
    let listed = system.cli("readings list py").json().await;
    let stored = listed["readings"].as_array().unwrap().iter().map(|row| {
        let time: jiff::Timestamp = row["time"].as_str().unwrap().parse().unwrap();
        (time.as_second() as u64, row["value"].as_u64().unwrap())
    });
    assert!(stored.eq(sent.iter().map(|(start, wh)| (*start, wh * 1000))));
}

#[tokio::test]
#[ignore = "needs GRIDSEAL_EXAMPLES_PYTHON"]
async fn the_python_meter_gives_its_secret_only_to_the_registry_of_its_token() {
    let system = System::start().await;
    let text = system.cli("meter add py").succeeds().await;
    let token: JoinToken = text.parse().unwrap();
    let gateway = system.status("gateway").await["address"].clone();
    let (mut other_root, mut other_server) = (token.clone(), token);
    other_root.root_fingerprint[0] ^= 1;
    other_server.address = gateway.as_str().unwrap().to_owned();
    for (token, reason) in [(other_root, "root"), (other_server, "not the registry")] {
        let text = format!("gs1_{}", URL_SAFE_NO_PAD.encode(token.encode_to_vec()));
        let enroll = python(&system, "enroll").arg("--token").arg(text);
        enroll.fails(&[reason]).await;
    }
    python(&system, "enroll")
        .arg("--token")
        .arg(text)
        .succeeds()
        .await;
}
