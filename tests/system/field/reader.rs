//! Another system that follows the live stream, and resumes from its cursor whenever it must.

use std::collections::HashSet;
use std::process::Stdio;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::JoinSet;

use crate::support::{GRIDSEAL, Program, System};

pub(super) struct Reader {
    seen: Arc<Mutex<HashSet<String>>>,
    _following: JoinSet<()>,
}

impl Reader {
    pub(super) fn start(system: &System) -> Self {
        let seen = Arc::new(Mutex::new(HashSet::new()));
        let (context, noted) = (system.cluster.context_path(), seen.clone());
        let mut following = JoinSet::new();
        following.spawn(async move {
            let mut cursor = 0;
            loop {
                let words = format!("readings watch --json --after {cursor} --context");
                let mut watch = Program::new(GRIDSEAL).words(&words).arg(&context);
                let mut watch = watch.0.stdout(Stdio::piped()).spawn().unwrap();
                let mut lines = BufReader::new(watch.stdout.take().unwrap()).lines();
                while let Some(line) = lines.next_line().await.unwrap() {
                    let reading: Value = serde_json::from_str(&line).unwrap();
                    let meter = reading["meter"].as_str().unwrap();
                    noted.lock().unwrap().insert(identify(meter, &reading));
                    cursor = reading["cursor"].as_u64().unwrap_or(cursor);
                }
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        });
        Self {
            seen,
            _following: following,
        }
    }

    /// `reading` is a row of `readings list`.
    pub(super) fn has_seen(&self, meter: &str, reading: &Value) -> bool {
        self.seen
            .lock()
            .unwrap()
            .contains(&identify(meter, reading))
    }
}

fn identify(meter: &str, reading: &Value) -> String {
    let fields = [
        "time", "device", "quantity", "kind", "tariff", "value", "quality",
    ];
    format!("{meter} {:?}", fields.map(|field| &reading[field]))
}
