//! A meter's session across a clean restart.

use alloc::boxed::Box;
use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::exchange::{Question, Session};
use super::{Cargo, Client};
use crate::curve::Backend;
use crate::exchange::Exchange;
use crate::payload::{Incoming, Outgoing};
use crate::record::{RecordKeys, SentRecord};
use crate::wire::{Reader, put_sized};
use crate::{Error, Now, at_rest};

const LABEL: &str = "gridseal/1/storage/meter";
/// More than can be written, since growing would leave copies of the keys behind.
const ROOM: usize = 512 + Incoming::MAX_STORED_LEN + Outgoing::MAX_STORED_LEN;

impl<B: Backend> Client<B> {
    /// Seals the session and whatever is being delivered, under the meter's private key. An
    /// unfinished handshake is dropped, and so is a learned time: a reboot can do anything to the clock.
    pub fn save(self, rng: &mut impl CryptoRng) -> Vec<u8> {
        let mut state = Zeroizing::new(Vec::with_capacity(ROOM));
        let out = &mut *state;
        match &self.cargo {
            None => out.push(0),
            Some(Cargo::Payload(payload)) => {
                out.push(1);
                put_sized(out, payload);
            }
            Some(Cargo::Message(message)) => {
                out.push(2);
                message.write(out);
            }
        }
        write_session(self.session.as_ref(), RecordKeys::write, out);
        // One that tells the limit on acks is dropped, since its ack would pass for the cargo's.
        let in_flight = match self.exchange.as_ref().map(|exchange| &exchange.question) {
            Some(Question::Record(session)) => Some(session),
            _ => None,
        };
        write_session(in_flight, SentRecord::write, out);
        let station = self.profile.station.certificate().as_bytes();
        at_rest::store(LABEL, &self.profile.credential, station, out, rng)
    }

    /// Loads what [`Client::save`] gave into a new client with the same profile. On an error
    /// nothing changes, and the client simply handshakes. A record proves nothing about the clock, so
    /// the client asks the time before its first new one.
    ///
    /// **Delete the saved copy durably before the first frame, and keep it out of backups.**
    /// Loading it twice would seal twice under one key.
    pub fn restore(&mut self, saved: &[u8], now: Now) -> Result<(), Error> {
        if !self.is_idle() || self.has_session() {
            return Err(Error::OutOfTurn("only a new client can restore a session"));
        }
        let station = self.profile.station.certificate().as_bytes();
        let state = at_rest::load(LABEL, &self.profile.credential, station, saved)?;
        let mut reader = Reader::new(&state, at_rest::WHAT);
        let cargo = match reader.u8()? {
            0 => None,
            1 => Some(Cargo::Payload(reader.sized()?.to_vec())),
            2 => Some(Cargo::Message(Outgoing::read(&mut reader)?)),
            _ => return Err(reader.malformed()),
        };
        let session = read_session(&mut reader, RecordKeys::read)?;
        let in_flight = read_session(&mut reader, SentRecord::read)?;
        reader.finish()?;

        self.doubts_clock = true;
        (self.cargo, self.session) = (cargo, session);
        self.exchange =
            in_flight.map(|session| Box::new(Exchange::new(Question::Record(session), now)));
        Ok(())
    }
}

fn write_session<K>(
    session: Option<&Session<K>>,
    write_keys: fn(&K, &mut Vec<u8>),
    out: &mut Vec<u8>,
) {
    out.push(session.is_some().into());
    if let Some(session) = session {
        write_keys(&session.keys, out);
        out.extend(session.ends.to_be_bytes());
        session.incoming.write(out);
    }
}

fn read_session<K>(
    reader: &mut Reader<'_>,
    read_keys: fn(&mut Reader<'_>) -> Result<K, Error>,
) -> Result<Option<Session<K>>, Error> {
    reader.optional(|reader| {
        Ok(Session {
            keys: read_keys(reader)?,
            ends: reader.u64()?,
            incoming: Incoming::read(reader)?,
        })
    })
}
