//! The meter's sealed requests to the registry, and what it keeps of the answers.

use alloc::boxed::Box;
use alloc::vec::Vec;

use gridseal_delivery::ProfileAnswer;
use gridseal_protocol::credential::RENEWAL_CONTEXT;
use gridseal_protocol::relay::Asking;
use gridseal_protocol::{PublicKey, RequestSecret};
use rand_core::CryptoRng;

use crate::enrolment::{NewKey, decode_answer};
use crate::event::Events;
use crate::messages::{ProfileRequest, ProfileResponse, SeriesCount, Trust};
use crate::{Enrolment, Error, Event, Result, Storage, protobuf};

pub(crate) struct Registry {
    pub(crate) enrolment: Box<Enrolment>,
    /// The open request for the profile alone, and the one for a certificate too. Each is repeated
    /// as it is, so that a late answer to an earlier attempt still counts.
    asking: [Option<Box<Asking>>; 2],
    /// The series or the certificate have changed since the keys for sealing were made.
    pub(crate) needs_new_seals: bool,
}

impl Registry {
    pub(crate) fn new(enrolment: Enrolment) -> Self {
        Self {
            enrolment: Box::new(enrolment),
            asking: [None, None],
            needs_new_seals: false,
        }
    }

    pub(crate) fn request(
        &mut self,
        renew: bool,
        counts: Vec<SeriesCount>,
        storage: &mut impl Storage,
        events: &mut Events,
        rng: &mut impl CryptoRng,
    ) -> Result<Vec<u8>> {
        let note = |error: &Error| events.push(Event::RenewalPostponed(*error));
        let renew = renew && self.store_new_key(storage, rng).inspect_err(note).is_ok();
        let (enrolment, asking) = (&self.enrolment, &mut self.asking[usize::from(renew)]);
        if let Some(asking) = asking {
            return Ok(asking.request().to_vec());
        }
        let key_request = match enrolment.new_key.as_ref().filter(|_| renew) {
            Some(key) => key.secret()?.request(RENEWAL_CONTEXT).to_bytes(),
            None => Vec::new(),
        };
        let body = ProfileRequest {
            revision: enrolment.profile.revision,
            key_request,
            trust_step: Some(enrolment.trust().step()),
            can_seal: true,
            series: enrolment.series(),
            counts,
        };
        let asked = Asking::new(
            &enrolment.credential()?,
            &PublicKey::from_bytes(&enrolment.profile.registry_key)?,
            &protobuf::encode(&body),
            rng,
        )?;
        Ok(asking.insert(Box::new(asked)).request().to_vec())
    }

    /// The key of a renewal is stored before it is asked for, and stays there until it is certified.
    fn store_new_key(
        &mut self,
        storage: &mut impl Storage,
        rng: &mut impl CryptoRng,
    ) -> Result<()> {
        if self.enrolment.new_key.is_some() {
            return Ok(());
        }
        self.enrolment.new_key = Some(NewKey::of(&RequestSecret::generate(rng)));
        (self.enrolment.save(storage)).inspect_err(|_| self.enrolment.new_key = None)
    }

    /// Stores what an answer brings, unless it is to no open request.
    pub(crate) fn accept(
        &mut self,
        answer: Vec<u8>,
        unix: u64,
        storage: &mut impl Storage,
        events: &mut Events,
        rng: &mut impl CryptoRng,
    ) -> Result<Option<ProfileAnswer>> {
        let mut open = self.asking.iter().flatten();
        let Some(body) = open.find_map(move |asking| asking.open(&answer).ok()) else {
            return Ok(None);
        };
        self.asking = [None, None];
        let news: ProfileResponse = decode_answer(&body)?;
        drop(body);
        if let Some(trust) = news.trust {
            return (self.accept_trust(trust, news.time, storage, events)).map(Some);
        }
        let (held, mut updated) = (&self.enrolment, self.enrolment.copy()?);
        let renewed = news.grant.is_some();
        updated.update(news.profile, news.grant, unix, rng)?;
        let moved = updated.profile.revision != held.profile.revision;
        let has_new_series = updated.series() != held.series();
        let (mut changed, mut standby) = (None, None);
        if renewed || !protobuf::same(&updated.profile, &held.profile) {
            let profiles = updated.client_profiles()?;
            (changed, standby) = (Some(profiles.0), profiles.1);
        }
        let saved = updated.save(storage);
        // Without news, only the time of this check would be lost.
        if changed.is_some() {
            saved?;
            events.push(Event::ProfileChanged { renewed, moved });
        }
        self.needs_new_seals |= updated.seals()
            && (updated.profile.series != held.profile.series || updated.serial() != held.serial());
        self.enrolment = updated;
        Ok(Some(ProfileAnswer {
            registry_time: Some(news.time).filter(|time| *time != 0),
            renew_at: self.enrolment.schedule().renew_at,
            changed,
            standby,
            needs_confirming: renewed || moved || has_new_series,
        }))
    }

    /// New keys of the CA fill an answer by themselves, so the profile is asked for again.
    #[inline(never)]
    fn accept_trust(
        &mut self,
        offered: Trust,
        registry_time: u64,
        storage: &mut impl Storage,
        events: &mut Events,
    ) -> Result<ProfileAnswer> {
        let mut updated = self.enrolment.copy()?;
        let own = updated.serial().ok_or(Error::NotEnrolled)?;
        if updated.trust().yields_for(own, offered.rules())? {
            updated.trust = offered;
        }
        let (profile, standby) = updated.client_profiles()?;
        updated.save(storage)?;
        let step = updated.trust().step();
        events.push(Event::TrustChanged { step });
        self.enrolment = updated;
        Ok(ProfileAnswer {
            registry_time: Some(registry_time),
            renew_at: self.enrolment.schedule().renew_at,
            changed: Some(profile),
            standby,
            needs_confirming: true,
        })
    }
}
