//! Generates the Rust code of the protos.

use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

const ROOT: &str = "../../proto";

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed={ROOT}");
    let mut files = fs::read_dir(format!("{ROOT}/gridseal/v1"))?
        .map(|entry| Ok(entry?.path()))
        .collect::<std::io::Result<Vec<_>>>()?;
    files.sort();
    let descriptors = protox::compile(files, [ROOT])?;
    fs::write(
        PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin"),
        descriptors.encode_to_vec(),
    )?;
    tonic_prost_build::configure()
        .btree_map(".")
        // These hold secrets, and get a `Debug` that hides them.
        .skip_debug(
            [
                "JoinToken",
                "EnrollRequest",
                "StationSecrets",
                "MeterProfile",
                "StationAccess",
            ]
            .map(|name| format!(".gridseal.v1.{name}")),
        )
        .compile_fds(descriptors)?;
    Ok(())
}
