//! The tables that hold keys, encrypted under a passphrase in a store that is in PostgreSQL.
//! Such a value is a zero byte, with which no protobuf begins, a nonce, and AES-256-GCM of the
//! plain value, bound to its row's key.

use std::sync::OnceLock;

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, Payload};

use crate::disk::Direction;
use crate::{Claim, Error, Span, Store, Table, Txn, passphrase};

const MARK: u8 = 0;
const NONCE_BYTES: usize = 12;
const ROWS_PER_TRANSACTION: usize = 4096;

/// Having no name, it sorts before all that is copied or counts as a service's state.
const RECORD: Table<Record> = Table::new("");
const ROW: &str = "passphrase";

#[derive(prost::Message)]
struct Record {
    #[prost(bytes, tag = "1")]
    salt: Vec<u8>,
    /// The encryption of nothing, which only the right passphrase opens.
    #[prost(bytes, tag = "2")]
    proof: Vec<u8>,
    /// The tables that have no plain rows left.
    #[prost(string, repeated, tag = "3")]
    finished: Vec<String>,
}

pub(crate) struct Vault {
    tables: Vec<&'static str>,
    /// None without a passphrase.
    cipher: Option<Aes256Gcm>,
}

impl Store {
    /// Keeps the values of `tables` encrypted under `passphrase`, those that are there already
    /// included. Once a store has had a passphrase, it is refused without it. Call this first.
    pub async fn protect(
        &self,
        tables: Vec<&'static str>,
        passphrase: Option<zeroize::Zeroizing<Vec<u8>>>,
    ) -> Result<(), Error> {
        let Some(passphrase) = passphrase else {
            let check = move |txn: &Txn| match txn.get(&RECORD, ROW)? {
                Some(_) => Err(no_passphrase()),
                None => install(txn, tables, None),
            };
            return self.read(check).await;
        };
        for table in self
            .write(move |txn| unlock(txn, tables, &passphrase))
            .await?
        {
            let mut rest = Some(Table::<()>::new(table).bounds(&Span::all()));
            while let Some(bounds) = rest {
                let page = move |txn: &mut Txn| encrypt_page(txn, table, bounds);
                rest = self.write_claiming(Claim::Everything, page).await?.value;
            }
        }
        Ok(())
    }
}

/// Returns the tables that may still have plain rows.
fn unlock(
    txn: &mut Txn,
    tables: Vec<&'static str>,
    passphrase: &[u8],
) -> Result<Vec<&'static str>, Error> {
    let mut record = txn.get(&RECORD, ROW)?.unwrap_or_else(|| Record {
        salt: rand::random::<[u8; 16]>().to_vec(),
        ..Default::default()
    });
    let cipher = passphrase::cipher(passphrase, &record.salt)?;
    if record.proof.is_empty() {
        record.proof = encrypt(&cipher, &[], &[]);
        txn.put(&RECORD, ROW, &record);
        tracing::info!("encrypting the keys in the database under the passphrase");
    } else if decrypt(&cipher, &[], &record.proof).is_none() {
        return Err(Error::Passphrase(
            "the passphrase does not open the keys in the database; check --passphrase-file".into(),
        ));
    }
    let mut unfinished = tables.clone();
    unfinished.retain(|table| !record.finished.iter().any(|name| name == table));
    install(txn, tables, Some(cipher))?;
    Ok(unfinished)
}

fn install(txn: &Txn, tables: Vec<&'static str>, cipher: Option<Aes256Gcm>) -> Result<(), Error> {
    (txn.source().vault())
        .and_then(|place| place.set(Vault { tables, cipher }).ok())
        .ok_or_else(|| Error::Failed("only a store in PostgreSQL is protected, and once".into()))
}

type Bounds = (Vec<u8>, Vec<u8>);

/// Returns what is left of `table`.
fn encrypt_page(txn: &mut Txn, table: &str, (start, end): Bounds) -> Result<Option<Bounds>, Error> {
    // A row that another replica has changed in the meantime is left as it made it.
    const SWAP: &str = "UPDATE state SET value = page.encrypted
        FROM unnest($1::bytea[], $2::bytea[], $3::bytea[]) AS page (key, plain, encrypted)
        WHERE state.key = page.key AND state.value = page.plain";
    let rows = (txn.source()).scan(&start, &end, Direction::default(), ROWS_PER_TRANSACTION)?;
    let Some(next) = rows.last().map(|(key, _)| [key, &[0][..]].concat()) else {
        let mut record = txn.get(&RECORD, ROW)?.unwrap_or_default();
        record.finished.push(table.to_owned());
        txn.put(&RECORD, ROW, &record);
        return Ok(None);
    };
    let (keys, plain): (Vec<_>, Vec<_>) = (rows.into_iter())
        .filter(|(_, value)| value.first() != Some(&MARK))
        .unzip();
    let pairs = keys.iter().zip(&plain);
    let encrypted = Vec::from_iter(pairs.map(|(key, value)| txn.conceal(key, value.clone())));
    if let Some(sql) = txn.sql() {
        sql.execute(SWAP, &[&keys, &plain, &encrypted])?;
    }
    Ok(Some((next, end)))
}

impl Txn<'_> {
    /// The value to store under the full key `key`.
    pub(crate) fn conceal(&self, key: &[u8], value: Vec<u8>) -> Vec<u8> {
        match self.vault_of(key).and_then(|vault| vault.cipher.as_ref()) {
            Some(cipher) => encrypt(cipher, key, &zeroize::Zeroizing::new(value)),
            None => value,
        }
    }

    /// Undoes [`Txn::conceal`].
    pub(crate) fn reveal(&self, key: &[u8], value: Vec<u8>) -> Result<Vec<u8>, Error> {
        match self.vault_of(key).filter(|_| value.first() == Some(&MARK)) {
            None => Ok(value),
            Some(vault) => decrypt(
                vault.cipher.as_ref().ok_or_else(no_passphrase)?,
                key,
                &value,
            )
            .ok_or_else(|| Error::Damaged("an encrypted key in the database".into())),
        }
    }

    fn vault_of(&self, key: &[u8]) -> Option<&Vault> {
        let vault = self.source().vault().and_then(OnceLock::get)?;
        let table = key.split(|byte| *byte == 0).next()?;
        (vault.tables.iter().any(|name| name.as_bytes() == table)).then_some(vault)
    }
}

fn no_passphrase() -> Error {
    Error::Passphrase("the keys in the database are encrypted; pass --passphrase-file".into())
}

fn encrypt(cipher: &Aes256Gcm, aad: &[u8], msg: &[u8]) -> Vec<u8> {
    let nonce = rand::random::<[u8; NONCE_BYTES]>();
    let sealed = cipher.encrypt(&nonce.into(), Payload { msg, aad });
    let sealed = sealed.expect("a value is far below GCM's limit of 64 GiB");
    [&[MARK][..], &nonce, &sealed].concat()
}

fn decrypt(cipher: &Aes256Gcm, aad: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    let (nonce, msg) = value.get(1..)?.split_first_chunk::<NONCE_BYTES>()?;
    cipher.decrypt(&(*nonce).into(), Payload { msg, aad }).ok()
}
