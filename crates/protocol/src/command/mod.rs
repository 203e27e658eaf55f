//! Commands, signed by a provider for one meter.
//!
//! The provider calls [`SignedCommand::sign`]. Stations read [`SignedCommand::from_bytes`] to
//! order and expire what they hold. The meter calls [`SignedCommand::verify`], and then asks its
//! [`Ledger`] what to do.

mod ledger;

use alloc::vec;
use alloc::vec::Vec;

pub use ledger::{Decision, Ledger};

use crate::symmetric::statement;
use crate::wire::{FORMAT_VERSION, Reader};
use crate::{CaPublicKey, Certificate, Credential, Entity, Error, Purpose, Serial};

const LABEL: &str = "gridseal/1/command";
const WHAT: &str = "command";
/// The longest body that a later release may define.
const MAX_BODY: usize = 256;

/// What a meter is told to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// Open the supply switch.
    Disconnect,
    /// Close the supply switch.
    Reconnect,
    /// Count under this tariff.
    SetTariff(u8),
    /// Limit the load to this many watts.
    SetLoadLimit(u32),
    /// Report every so many seconds.
    SetReportingInterval(u32),
    /// Report at once.
    ReadNow,
}

impl Body {
    fn encode(self) -> Vec<u8> {
        match self {
            Self::Disconnect => vec![1],
            Self::Reconnect => vec![2],
            Self::SetTariff(tariff) => vec![3, tariff],
            Self::SetLoadLimit(watts) => [&[4], &watts.to_be_bytes()[..]].concat(),
            Self::SetReportingInterval(seconds) => [&[5], &seconds.to_be_bytes()[..]].concat(),
            Self::ReadNow => vec![6],
        }
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        Some(match *bytes {
            [1] => Self::Disconnect,
            [2] => Self::Reconnect,
            [3, tariff] => Self::SetTariff(tariff),
            [4, a, b, c, d] => Self::SetLoadLimit(u32::from_be_bytes([a, b, c, d])),
            [5, a, b, c, d] => Self::SetReportingInterval(u32::from_be_bytes([a, b, c, d])),
            [6] => Self::ReadNow,
            _ => return None,
        })
    }
}

/// What a provider signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// The serial of the meter's certificate.
    pub meter: Serial,
    /// It must rise with each command of one signing key, and commands must reach a meter in
    /// that order: a meter never goes back to a lower number.
    pub number: u64,
    /// The first unix second at which it must not be executed.
    pub expires: u64,
    /// What to do.
    pub body: Body,
}

/// A command as it travels. Until it is verified, its fields are only claims.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SignedCommand {
    bytes: Vec<u8>,
    signer: Certificate,
    meter: Serial,
    number: u64,
    expires: u64,
    body: Option<Body>,
}

/// What a meter knows that a command must agree with.
#[derive(Clone, Copy, Debug)]
pub struct Recipient<'a> {
    /// The CA's key.
    pub ca: &'a CaPublicKey,
    /// The name of the meter's own provider.
    pub provider: &'a str,
    /// The serials of the meter's current and earlier certificates.
    pub serials: &'a [Serial],
}

/// An authentic command for this meter. The [`Ledger`] checks its number and expiry.
#[derive(Clone, Debug)]
pub struct VerifiedCommand(SignedCommand);

fn check_signer(certificate: &Certificate) -> Result<(), Error> {
    match (certificate.entity(), certificate.purpose()) {
        (Entity::Provider, Purpose::Command) => Ok(()),
        _ => Err(Error::WrongCertificate("signing commands")),
    }
}

impl SignedCommand {
    /// Signs with a provider's `command` credential. See [`SignedCommand::expires`].
    pub fn sign(signer: &Credential, command: &Command) -> Result<Self, Error> {
        check_signer(signer.certificate())?;
        let fields: [&[u8]; 6] = [
            &[FORMAT_VERSION],
            signer.certificate().as_bytes(),
            &command.meter.0,
            &command.number.to_be_bytes(),
            &command.expires.to_be_bytes(),
            &command.body.encode(),
        ];
        let mut bytes = fields.concat();
        bytes.extend(signer.key().sign(&statement(LABEL, &[&bytes])));
        Self::from_bytes(&bytes)
    }

    /// Reads a command without verifying it.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        let (signed, _) = bytes
            .split_last_chunk::<64>()
            .ok_or(Error::Malformed(WHAT))?;
        let mut reader = Reader::after(FORMAT_VERSION, signed, WHAT)?;
        let signer = Certificate::read(&mut reader)?;
        let (meter, number, expires) = (Serial(*reader.array()?), reader.u64()?, reader.u64()?);
        if !(1..=MAX_BODY).contains(&reader.rest().len()) {
            return Err(reader.malformed());
        }
        let body = Body::decode(reader.rest());
        Ok(Self {
            bytes: bytes.to_vec(),
            signer,
            meter,
            number,
            expires,
            body,
        })
    }

    /// The encoded command.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The signer's certificate.
    pub fn signer(&self) -> &Certificate {
        &self.signer
    }

    /// The serial of the meter's certificate.
    pub fn meter(&self) -> Serial {
        self.meter
    }

    /// The command's number.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// The command's expiry or its signer's, whichever comes first.
    pub fn expires(&self) -> u64 {
        self.expires.min(self.signer.expires())
    }

    /// What to do, unless it is of a kind from a later release.
    pub fn body(&self) -> Option<Body> {
        self.body
    }

    /// Checks that the meter's own provider signed it, and for this meter.
    pub fn verify(&self, recipient: &Recipient<'_>) -> Result<VerifiedCommand, Error> {
        check_signer(&self.signer)?;
        if self.signer.name() != recipient.provider {
            return Err(Error::WrongCertificate("commanding this meter"));
        }
        if !recipient.serials.contains(&self.meter) {
            return Err(Error::NotAuthentic("a command for another meter"));
        }
        let (signed, signature) = self
            .bytes
            .split_last_chunk()
            .ok_or(Error::Malformed(WHAT))?;
        let signer = recipient.ca.reconstruct(self.signer.clone())?;
        signer
            .public_key()
            .verify(&statement(LABEL, &[signed]), signature)
            .map_err(|_| Error::NotAuthentic(WHAT))?;
        Ok(VerifiedCommand(self.clone()))
    }
}
