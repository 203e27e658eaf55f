//! The meter's key file, and the enrolment that makes it.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use gridseal_api::v1::{JoinToken, Role};
use gridseal_api::{hash_secret, time};
use gridseal_engine::{Enrolment, Record};
use gridseal_protocol::meter::Profile;
use gridseal_store::{Error, file};
use prost::Message;

use crate::storage;

fn path(dir: &Path) -> String {
    let (path, _) = storage::file_of(dir, Record::Enrolment);
    path.display().to_string()
}

fn load_if_there(dir: &Path) -> Result<Option<Enrolment>, Error> {
    let stored = storage::load(dir, Record::Enrolment)?;
    let decoded = stored.map(|bytes| Enrolment::from_bytes(&bytes));
    decoded.transpose().map_err(|_| Error::Damaged(path(dir)))
}

pub(crate) fn load(dir: &Path) -> Result<Enrolment> {
    load_if_there(dir)?.with_context(|| {
        format!(
            "{} is missing; run `gridseal-meter enroll` with this --dir first",
            path(dir)
        )
    })
}

pub(crate) fn name(enrolment: &Enrolment) -> Result<String> {
    Ok(enrolment.credential()?.certificate().name().to_owned())
}

/// What the protocol's client needs in order to be the meter in `dir`.
pub fn profile(dir: &Path) -> Result<Profile> {
    Ok(load(dir)?.client_profiles()?.0)
}

pub(crate) fn check_role(token: &JoinToken) -> Result<()> {
    ensure!(
        token.role() == Role::Meter,
        "that token enrols a {}; get a meter's with `gridseal meter add`",
        token.role()
    );
    Ok(())
}

/// Enrols the meter in `dir`, and returns its name. Cut off at any point, it can be run again.
/// `replace` lets a new token take the place of an earlier enrolment, and keeps the outbox.
pub async fn enroll(dir: &Path, token: &JoinToken, replace: bool) -> Result<String> {
    check_role(token)?;
    file::create_dir(dir)?;
    let token_hash = hash_secret(&token.secret).to_vec();
    let mut name = String::new();
    if let Some(held) = load_if_there(dir)? {
        name = self::name(&held)?;
        if held.token_hash == token_hash {
            return Ok(name);
        } else if !replace {
            bail!(
                "{} already holds the meter {name:?}; choose another --dir, or pass --replace if the token is for the same meter",
                dir.display()
            );
        }
    }

    let (keys, response) = gridseal_client::enroll_from(dir, token, &name).await?;
    let (secret, answer) = (keys.meter_secret()?, response.encode_to_vec());
    let mut enrolment = Enrolment::new(&secret, &answer, time::now(), &mut rand::rng())?;
    (enrolment.registry_address, enrolment.token_hash) = (token.address.clone(), token_hash);
    storage::save(dir, Record::Enrolment, Some(enrolment.to_bytes()))?;
    gridseal_client::finish_enrolment(dir)?;
    if time::now().abs_diff(response.time) > gridseal_protocol::DEFAULT_WINDOW.into() {
        eprintln!(
            "the clock here is off by {} seconds; the agent will take the time from its station",
            time::now().abs_diff(response.time)
        );
    }
    Ok(response.name)
}
