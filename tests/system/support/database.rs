//! With `GRIDSEAL_TEST_DATABASE_URL` set, every test's registry and providers run on PostgreSQL,
//! each in a schema of its own. `PGSSLROOTCERT` names the server's CA, for us and for psql alike.

use gridseal_store::postgres::Database;

use super::Program;

pub(crate) fn url() -> Option<String> {
    std::env::var("GRIDSEAL_TEST_DATABASE_URL").ok()
}

/// A schema that nothing uses yet.
pub(crate) fn fresh() -> Database {
    let url = url().expect("set GRIDSEAL_TEST_DATABASE_URL");
    Database {
        url,
        schema: format!("test_{:x}", rand::random::<u64>()),
        ca_file: std::env::var_os("PGSSLROOTCERT").map(Into::into),
    }
}

/// What makes a service use `database`.
pub(crate) fn variables(database: &Database) -> Vec<(String, String)> {
    let ca = database
        .ca_file
        .iter()
        .map(|path| ("CA", path.display().to_string()));
    let settings = [
        ("URL", database.url.clone()),
        ("SCHEMA", database.schema.clone()),
    ]
    .into_iter()
    .chain(ca);
    settings
        .map(|(name, value)| (format!("GRIDSEAL_DATABASE_{name}"), value))
        .collect()
}

pub(crate) fn psql(database: &Database) -> Program {
    let mut psql = Program::new("psql")
        .words("--no-psqlrc --quiet --no-align --tuples-only --set ON_ERROR_STOP=1")
        .arg(&database.url);
    psql.0
        .env("PGOPTIONS", format!("-c search_path={}", database.schema));
    psql
}
