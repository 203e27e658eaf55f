//! The compose file, the Helm chart and the API's documentation, with the real tools.
//! `.ci/deploy` installs those and runs these tests, which need root.

mod api;
mod chart;
mod compose;
mod containers;
mod pods;
mod upgrade;

use std::path::Path;

use serde_json::Value;

use crate::support::{Program, repository};

/// The documents of a YAML file.
async fn yaml(path: &Path) -> Vec<Value> {
    let convert = "import json, sys, yaml; print(json.dumps(list(filter(None, yaml.safe_load_all(open(sys.argv[1]))))))";
    let python = Program::new("python3").arg("-c").arg(convert).arg(path);
    serde_json::from_str(&python.succeeds().await).unwrap()
}

/// The items of a list, which may be absent.
fn items(list: &Value) -> &[Value] {
    list.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

/// Whether `gridseal status` lists `count` services, all healthy and linked.
fn all_is_well(status: &Value, count: usize) -> bool {
    let services = items(&status["services"]);
    services.len() == count && services.iter().all(|service| service["problem"].is_null())
}
