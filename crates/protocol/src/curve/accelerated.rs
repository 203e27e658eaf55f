//! The aws-lc-rs back end.

use aws_lc_rs::agreement::{self, ECDH_P256, ParsedPublicKey, PrivateKey};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    self, ECDSA_P256_SHA256_FIXED, ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair,
};
use rand_core::CryptoRng;

use super::Backend;
use crate::{Error, PublicKey, Secret, SecretKey};

/// The back end for stations and the CA, several times faster than [`Portable`](super::Portable).
///
/// Ephemeral keys and ECDSA nonces come from AWS-LC's own generator, not from the caller's:
/// importing a key costs more than generating one.
#[derive(Clone, Copy, Debug)]
pub struct Accelerated;

fn failed<E>(_: E) -> Error {
    Error::Backend
}

impl Backend for Accelerated {
    type Scalar = PrivateKey;
    type Point = ParsedPublicKey;
    type Signer = EcdsaKeyPair;

    fn generate(_: &mut impl CryptoRng) -> Result<(PrivateKey, [u8; 32]), Error> {
        let key = PrivateKey::generate(&ECDH_P256).map_err(failed)?;
        let uncompressed = key.compute_public_key().map_err(failed)?;
        let x = uncompressed.as_ref().get(1..33).ok_or(Error::Backend)?;
        Ok((key, x.try_into().map_err(failed)?))
    }

    fn public_key(key: &SecretKey) -> Result<PublicKey, Error> {
        let uncompressed = Self::scalar(key)?.compute_public_key().map_err(failed)?;
        PublicKey::from_bytes(uncompressed.as_ref())
    }

    fn scalar(key: &SecretKey) -> Result<PrivateKey, Error> {
        PrivateKey::from_private_key(&ECDH_P256, &key.to_bytes()[..]).map_err(failed)
    }

    fn point(key: &PublicKey) -> Result<ParsedPublicKey, Error> {
        agreement::UnparsedPublicKey::new(&ECDH_P256, key.to_uncompressed())
            .try_into()
            .map_err(failed)
    }

    fn signer(key: &SecretKey) -> Result<EcdsaKeyPair, Error> {
        EcdsaKeyPair::from_private_key_and_public_key(
            &ECDSA_P256_SHA256_FIXED_SIGNING,
            &key.to_bytes()[..],
            &Self::public_key(key)?.to_uncompressed(),
        )
        .map_err(failed)
    }

    fn agree(scalar: &PrivateKey, point: &ParsedPublicKey) -> Result<Secret, Error> {
        agreement::agree(scalar, point.clone(), Error::Backend, |shared| {
            shared.try_into().map(Secret).map_err(failed)
        })
    }

    fn sign(signer: &EcdsaKeyPair, message: &[u8]) -> Result<[u8; 64], Error> {
        let signature = signer.sign(&SystemRandom::new(), message).map_err(failed)?;
        signature.as_ref().try_into().map_err(failed)
    }

    fn verify(key: &PublicKey, message: &[u8], signature: &[u8; 64]) -> bool {
        signature::UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, key.to_uncompressed())
            .verify(message, signature)
            .is_ok()
    }
}
