//! The issuer's side of joining by a secret that both sides were given in advance.

use gridseal_api::v1::{IntroduceRequest, IntroduceResponse, Subject};
use gridseal_api::{Error, Result};
use gridseal_client::JoinSecret;
use gridseal_store::{Table, Txn};

use crate::invitation::Invitation;

/// A secret works until it is spent or withdrawn.
const LIFETIME: u64 = 100 * 365 * 86_400;

/// Every secret that was ever offered, by its id. None is forgotten, so none is offered twice.
const OFFERS: Table<Offer> = Table::new("secret offers");
/// The id of each holder's newest secret, by role and name.
const NEWEST: Table<Vec<u8>> = Table::new("newest secrets");

#[derive(prost::Message)]
struct Offer {
    #[prost(string, tag = "1")]
    holder: String,
    #[prost(message, required, tag = "2")]
    introduction: IntroduceResponse,
}

pub fn was_offered(txn: &Txn, secret: &JoinSecret) -> Result<bool> {
    is_known(txn, &secret.id())
}

pub(crate) fn is_known(txn: &Txn, id: &[u8]) -> Result<bool> {
    Ok(txn.get(&OFFERS, id)?.is_some())
}

/// Makes the secret good for enrolling `subject`, in place of any earlier one. A secret that
/// has been offered before stays as it is: open, spent or withdrawn. Only the root that it
/// vouches for follows a rotation.
pub fn offer(txn: &mut Txn, secret: &JoinSecret, subject: Subject, x509_root: &[u8]) -> Result<()> {
    let holder = format!("{}/{}", subject.role(), subject.name);
    match txn.get(&OFFERS, secret.id())? {
        Some(mut offer) if offer.holder == holder => {
            let introduction = secret.introduction(offer.introduction.role(), x509_root)?;
            if offer.introduction != introduction {
                offer.introduction = introduction;
                txn.put(&OFFERS, secret.id(), &offer);
            }
            return Ok(());
        }
        Some(offer) => {
            return Err(Error::Invalid(format!(
                "its secret was given to {}; make a new one",
                offer.holder
            )));
        }
        None => {}
    }
    if let Some(earlier) = txn.get(&NEWEST, &holder)? {
        Invitation::withdraw(txn, &earlier);
    }
    txn.put(&NEWEST, &holder, &secret.id().to_vec());

    let introduction = secret.introduction(subject.role(), x509_root)?;
    let offer = Offer {
        holder,
        introduction,
    };
    txn.put(&OFFERS, secret.id(), &offer);
    Invitation::offer(txn, &secret.token(subject.role(), ""), subject, LIFETIME);
    Ok(())
}

/// The issuer's answer to `request`.
pub fn introduction(txn: &Txn, request: &IntroduceRequest) -> Result<IntroduceResponse> {
    let offer = txn.get(&OFFERS, &request.secret_id)?.ok_or_else(|| {
        Error::NotFound(
            "the secret is not known here; check that the issuer was started with the same one"
                .into(),
        )
    })?;
    Ok(offer.introduction)
}
