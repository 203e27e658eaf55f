//! A station's sessions across a clean restart.

use alloc::boxed::Box;
use alloc::vec::Vec;

use rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::sessions::{Phase, Session, Sessions, Transfers};
use super::{SessionInfo, Station};
use crate::answers::{Answer, Answers};
use crate::curve::Backend;
use crate::payload::{Incoming, Outgoing};
use crate::record::RecordKeys;
use crate::wire::Reader;
use crate::{Credential, Error, Handle, Now, Serial, Suite, at_rest};

const LABEL: &str = "gridseal/1/storage/station";
/// A session with no message under way.
const SESSION_LEN: usize = 52 + RecordKeys::STORED_LEN;

impl<B: Backend> Station<B> {
    /// Seals the sessions, stored acks and replay table under `owner`'s private key, and forgets
    /// them: a session that went on after being saved would seal twice under one key. A session
    /// whose meter limits its acks is left out, so that the meter tells its limit in a new one.
    pub fn save(&mut self, owner: &Credential, now: Now, rng: &mut impl CryptoRng) -> Vec<u8> {
        self.sweep(now);
        self.endings.end_all();
        let sessions = core::mem::take(&mut self.sessions);
        let replies = core::mem::take(&mut self.replies);
        let acks = core::mem::take(&mut self.acks);

        let mut head = Vec::new();
        head.extend(now.unix.to_be_bytes());
        head.extend((replies.len() as u64).to_be_bytes());
        for (point, answer, deadline) in replies.iter() {
            head.extend(point);
            head.extend(deadline.to_be_bytes());
            answer.write(&mut head);
        }
        head.extend((acks.len() as u64).to_be_bytes());
        for (locator, answer, deadline) in acks.iter() {
            head.extend(locator.to_be_bytes());
            head.extend((deadline - now.millis()).to_be_bytes());
            answer.write(&mut head);
        }
        // Room for all the keys is made first, since growing would leave copies of them behind.
        let transfers = sessions
            .iter()
            .filter(|(_, session)| session.transfers.is_some());
        let transfers =
            transfers.count() * (9 + Incoming::MAX_STORED_LEN + Outgoing::MAX_STORED_LEN);
        head.reserve_exact(sessions.len() * SESSION_LEN + transfers);
        let mut state = Zeroizing::new(head);
        for ((_, number), session) in sessions.iter() {
            if session.ack_limit.is_none() {
                write_session(number, session, &mut state);
            }
        }
        at_rest::store(LABEL, owner, &[], &state, rng)
    }

    /// Loads what [`Station::save`] gave into a new station. On an error nothing changes.
    ///
    /// **Delete the saved copy durably before the first frame, and keep it out of backups.**
    /// Loading it twice would seal twice under one key. Meters revoked in the meantime are for
    /// [`Station::end_sessions_where`].
    pub fn restore(&mut self, saved: &[u8], owner: &Credential, now: Now) -> Result<(), Error> {
        if self.next_session > 0 {
            return Err(Error::OutOfTurn("only a new station can restore sessions"));
        }
        let state = at_rest::load(LABEL, owner, &[], saved)?;
        let mut reader = Reader::new(&state, at_rest::WHAT);
        let away_millis = now.unix.saturating_sub(reader.u64()?).saturating_mul(1000);

        let (mut replies, mut acks) = (Answers::default(), Answers::default());
        for _ in 0..reader.u64()? {
            let (point, deadline) = (*reader.array()?, reader.u64()?);
            replies.insert(point, Answer::read(&mut reader)?, deadline);
        }
        for _ in 0..reader.u64()? {
            let (locator, left) = (reader.u64()?, reader.u64()?);
            let deadline = now
                .millis()
                .saturating_add(left.saturating_sub(away_millis));
            acks.insert(locator, Answer::read(&mut reader)?, deadline);
        }
        let (mut sessions, mut next_session) = (Sessions::default(), 0);
        while !reader.rest().is_empty() {
            let (number, session) = (reader.u64()?, read_session(&mut reader)?);
            next_session = number.saturating_add(1).max(next_session);
            sessions.insert((session.info.handle, number), session);
        }
        (self.replies, self.acks) = (replies, acks);
        (self.sessions, self.next_session) = (sessions, next_session);
        self.sweep(now);
        Ok(())
    }
}

fn write_session(number: u64, session: &Session, out: &mut Vec<u8>) {
    let info = &session.info;
    out.extend(number.to_be_bytes());
    out.extend(info.handle.0);
    out.push(info.suite as u8);
    out.extend(info.meter_serial.0);
    out.extend(info.station_serial.0);
    out.push(info.in_grace.into());
    session.record_keys.write(out);
    out.push(session.phase as u8);
    out.extend(session.deadline.to_be_bytes());
    out.extend(session.ends.to_be_bytes());
    out.push(session.transfers.is_some().into());
    if let Some(transfers) = &session.transfers {
        transfers.incoming.write(out);
        out.push(transfers.outgoing.is_some().into());
        if let Some((tag, message)) = &transfers.outgoing {
            out.extend(tag.to_be_bytes());
            message.write(out);
        }
    }
}

fn read_session(reader: &mut Reader<'_>) -> Result<Session, Error> {
    let phases = [Phase::Pending, Phase::Promoted, Phase::Established];
    Ok(Session {
        info: SessionInfo {
            handle: Handle(*reader.array()?),
            suite: Suite::from_code(reader.u8()?).ok_or(reader.malformed())?,
            meter_serial: Serial(*reader.array()?),
            station_serial: Serial(*reader.array()?),
            in_grace: reader.flag()?,
        },
        record_keys: RecordKeys::read(reader)?,
        phase: *phases
            .get(usize::from(reader.u8()?))
            .ok_or(reader.malformed())?,
        // No ack was sealed for a record that was open, so its retransmission can be taken anew.
        busy: false,
        deadline: reader.u64()?,
        ends: reader.u64()?,
        transfers: reader.optional(read_transfers)?.map(Box::new),
        round_trip: 0,
        ack_limit: None,
    })
}

fn read_transfers(reader: &mut Reader<'_>) -> Result<Transfers, Error> {
    Ok(Transfers {
        incoming: Incoming::read(reader)?,
        outgoing: reader.optional(|reader| Ok((reader.u64()?, Outgoing::read(reader)?)))?,
    })
}
