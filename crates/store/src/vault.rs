//! The tables that hold keys, encrypted under a passphrase in a store that is in PostgreSQL.
//! Such a value is a zero byte, with which no protobuf begins, a random salt, and AES-256-GCM of the
//! plain value, bound to its row's key. Each salt gives a key of its own by HKDF, because a large
//! fleet writes more values than one GCM key may encrypt under random nonces.

use std::sync::OnceLock;

use aes_gcm::aead::{Aead, Payload};
use aes_gcm::{Aes256Gcm, KeyInit, Nonce};
use hkdf::Hkdf;
use sha2::Sha256;
use zeroize::Zeroizing;

use crate::disk::Direction;
use crate::{Claim, Error, Span, Store, Table, Txn, name_in, passphrase};

const MARK: u8 = 0;
const SALT_BYTES: usize = 24;
const ROWS_PER_TRANSACTION: usize = 4096;
/// A smaller table is gone through at every start, since a replica that still ran without the
/// passphrase may have added plain rows.
const PAGES_OF_A_LARGE_TABLE: usize = 16;

type Master = Zeroizing<[u8; 32]>;

/// Having no name, it sorts before all that is copied or counts as a service's state.
const RECORD: Table<Record> = Table::new("");
const ROW: &str = "passphrase";

#[derive(prost::Message)]
struct Record {
    #[prost(bytes, tag = "1")]
    salt: Vec<u8>,
    /// The encryption of nothing, which only the right passphrase opens. Empty until one is in use.
    #[prost(bytes, tag = "2")]
    proof: Vec<u8>,
    /// The large tables that have been gone through.
    #[prost(string, repeated, tag = "3")]
    finished: Vec<String>,
}

pub(crate) struct Vault {
    tables: Vec<&'static str>,
    /// None without a passphrase.
    master: Option<Master>,
}

impl Store {
    /// Keeps the values of `tables` encrypted under `passphrase`, those that are there already
    /// included. Once a store has had a passphrase, it is refused without it. Call this first.
    pub async fn protect(
        &self,
        tables: Vec<&'static str>,
        passphrase: Option<Zeroizing<Vec<u8>>>,
    ) -> Result<(), Error> {
        let Some(passphrase) = passphrase else {
            let check = move |txn: &Txn| match txn.get(&RECORD, ROW)? {
                Some(record) if !record.proof.is_empty() => Err(no_passphrase()),
                _ => install(txn, tables, None),
            };
            return self.read(check).await;
        };
        // This is slow, so it holds no lock.
        let master = passphrase::key(&passphrase, &self.write(salt).await?)?;
        for table in self.write(move |txn| unlock(txn, tables, master)).await? {
            let (mut rest, mut pages) = (Some(Table::<()>::new(table).bounds(&Span::all())), 0);
            while let Some(bounds) = rest {
                let page = move |txn: &mut Txn| encrypt_page(txn, bounds);
                rest = self.write_claiming(Claim::Everything, page).await?.value;
                pages += 1;
            }
            if pages > PAGES_OF_A_LARGE_TABLE {
                self.write(move |txn| finish(txn, table)).await?;
            }
        }
        Ok(())
    }
}

fn salt(txn: &mut Txn) -> Result<Vec<u8>, Error> {
    let mut record = txn.get(&RECORD, ROW)?.unwrap_or_default();
    if record.salt.is_empty() {
        record.salt = rand::random::<[u8; 16]>().to_vec();
        txn.put(&RECORD, ROW, &record);
    }
    Ok(record.salt)
}

/// Returns the tables that may still have plain rows.
fn unlock(
    txn: &mut Txn,
    tables: Vec<&'static str>,
    master: Master,
) -> Result<Vec<&'static str>, Error> {
    let mut record = (txn.get(&RECORD, ROW)?)
        .ok_or_else(|| Error::Database("it has lost the passphrase's salt; start again".into()))?;
    if record.proof.is_empty() {
        record.proof = encrypt(&master, &[], &[]);
        txn.put(&RECORD, ROW, &record);
        tracing::info!("encrypting the keys in the database under the passphrase");
    } else if decrypt(&master, &[], &record.proof).is_none() {
        return Err(Error::Passphrase(
            "the passphrase does not open the keys in the database; check --database-passphrase-file".into(),
        ));
    }
    let mut unfinished = tables.clone();
    unfinished.retain(|table| !record.finished.iter().any(|name| name == table));
    install(txn, tables, Some(master))?;
    Ok(unfinished)
}

fn finish(txn: &mut Txn, table: &str) -> Result<(), Error> {
    if let Some(mut record) = txn.get(&RECORD, ROW)? {
        record.finished.push(table.to_owned());
        txn.put(&RECORD, ROW, &record);
    }
    Ok(())
}

fn install(txn: &Txn, tables: Vec<&'static str>, master: Option<Master>) -> Result<(), Error> {
    (txn.source().vault())
        .and_then(|place| place.set(Vault { tables, master }).ok())
        .ok_or_else(|| Error::Failed("only a store in PostgreSQL is protected, and once".into()))
}

type Bounds = (Vec<u8>, Vec<u8>);

/// Returns what is left of the table.
fn encrypt_page(txn: &mut Txn, (start, end): Bounds) -> Result<Option<Bounds>, Error> {
    // A row that another replica has changed in the meantime is left as it made it.
    const SWAP: &str = "UPDATE state SET value = page.encrypted
        FROM unnest($1::bytea[], $2::bytea[], $3::bytea[]) AS page (key, plain, encrypted)
        WHERE state.key = page.key AND state.value = page.plain";
    let rows = (txn.source()).scan(&start, &end, Direction::default(), ROWS_PER_TRANSACTION)?;
    let Some(next) = rows.last().map(|(key, _)| [key, &[0][..]].concat()) else {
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
        match self.vault_of(key).and_then(|vault| vault.master.as_ref()) {
            Some(master) => encrypt(master, key, &Zeroizing::new(value)),
            None => value,
        }
    }

    /// Undoes [`Txn::conceal`].
    pub(crate) fn reveal(&self, key: &[u8], value: Vec<u8>) -> Result<Vec<u8>, Error> {
        match self.vault_of(key).filter(|_| value.first() == Some(&MARK)) {
            None => Ok(value),
            Some(vault) => decrypt(
                vault.master.as_ref().ok_or_else(no_passphrase)?,
                key,
                &value,
            )
            .ok_or_else(|| Error::Damaged("an encrypted key in the database".into())),
        }
    }

    fn vault_of(&self, key: &[u8]) -> Option<&Vault> {
        let vault = self.source().vault().and_then(OnceLock::get)?;
        let table = name_in(key);
        (vault.tables.iter().any(|name| name.as_bytes() == table)).then_some(vault)
    }
}

fn no_passphrase() -> Error {
    Error::Passphrase(
        "the keys in the database are encrypted; pass --database-passphrase-file".into(),
    )
}

/// It encrypts one value, so the nonce can be fixed.
fn cipher(master: &Master, salt: &[u8]) -> Option<Aes256Gcm> {
    let mut key = Zeroizing::new([0u8; 32]);
    let hkdf = Hkdf::<Sha256>::new(Some(salt), &master[..]);
    hkdf.expand(b"gridseal stored key", &mut key[..]).ok()?;
    Some(Aes256Gcm::new((&*key).into()))
}

fn encrypt(master: &Master, aad: &[u8], msg: &[u8]) -> Vec<u8> {
    let salt = rand::random::<[u8; SALT_BYTES]>();
    let sealed = cipher(master, &salt)
        .and_then(|cipher| cipher.encrypt(&Nonce::default(), Payload { msg, aad }).ok())
        .expect("the key and the value are far below the limits of HKDF and GCM");
    [&[MARK][..], &salt, &sealed].concat()
}

fn decrypt(master: &Master, aad: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    let (salt, msg) = value.get(1..)?.split_at_checked(SALT_BYTES)?;
    cipher(master, salt)?
        .decrypt(&Nonce::default(), Payload { msg, aad })
        .ok()
}
