//! Opening records and acknowledging them.

use alloc::boxed::Box;
use alloc::vec::Vec;
use core::fmt;
use core::time::Duration;

use super::limits::hold;
use super::sessions::{Phase, Session, SessionId, Transfers};
use super::{Received, Refusal, SessionInfo, Station};
use crate::answers::{Answer, Fingerprint, fingerprint};
use crate::curve::Backend;
use crate::frame::{ACK_OVERHEAD, MAX_FRAME, MIN_ACK_LIMIT};
use crate::payload::{self, DownMessage, ITEM_HEADER_LEN, Incoming, Outgoing, UpMessage};
use crate::{Handle, Now, record};

/// A meter that holds fewer acks than this may use the table's reserve.
const FEW_ACKS: usize = 16;

/// An authentic record. Its session takes no other until the ticket is handed back.
#[derive(Debug)]
pub struct Record {
    /// Whose it is.
    pub session: SessionInfo,
    /// It is the session's first, so the meter has just been authenticated. If the record is
    /// abandoned, its retransmission says so again.
    pub promoted: bool,
    /// The uplink payload as it was sent, which may not decode. Empty for a poll.
    pub payload: Vec<u8>,
    /// The message that this record completes.
    pub message: Option<UpMessage>,
    /// The tag of a message that, as this record proves, has now reached the meter whole.
    pub delivered: Option<u64>,
    /// A message is still going down, so the ack cannot begin another.
    pub downlink_busy: bool,
    /// For [`Station::acknowledge`] or [`Station::abandon`].
    pub ticket: Ticket,
}

impl Record {
    /// Whether the payload holds anything for the provider, and not only message parts.
    pub fn carries_data(&self) -> bool {
        payload::carries_data(&self.payload)
    }

    /// For how long to hold something that this meter is to collect: `least`, or longer on a slow link.
    pub fn patience(&self, least: Duration) -> Duration {
        hold(least, self.ticket.round_trip)
    }
}

/// The right to answer one record. If it is dropped, the meter has to handshake again.
#[must_use]
pub struct Ticket {
    id: SessionId,
    fingerprint: Fingerprint,
    /// The session's reassembly as it will be once the record is acknowledged.
    incoming: Incoming,
    /// Likewise.
    ack_limit: Option<u8>,
    round_trip: u8,
}

impl fmt::Debug for Ticket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticket").finish_non_exhaustive()
    }
}

/// What an ack should carry. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Downlink<'a> {
    /// A message to begin, with a tag of the caller's choice for [`Record::delivered`]. Its other
    /// parts follow in the session's next acks by themselves.
    ///
    /// It is ignored if [`Record::downlink_busy`] was set or it is longer than
    /// [`MAX_MESSAGE`](payload::MAX_MESSAGE), and lost if the session ends: offer it again until
    /// it is confirmed.
    pub message: Option<(u64, &'a DownMessage)>,
    /// Further messages wait, so the meter should poll at once.
    pub more: bool,
}

/// What an ack also carries if its message leaves room. The default is nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extras<'a> {
    /// A provider's [receipt](crate::seal::Receipt). There is room for one beside
    /// [`DownMessage::RefreshProfile`], and beside no other message. If the meter limits its acks,
    /// one that is too long goes in parts, and that call has to be offered again.
    pub receipt: Option<&'a [u8]>,
    /// For how long the meter should rest, in whole seconds. It is left out while more waits.
    pub poll_interval: Option<Duration>,
}

impl<B: Backend> Station<B> {
    pub(super) fn receive_record(
        &mut self,
        frame: &[u8],
        now: Now,
    ) -> Result<Received<B>, Refusal> {
        let locator = record::locator(frame).ok_or(Refusal::Malformed)?;
        let Some((id, session)) = self.sessions.locate(locator) else {
            let limit = Some(self.limits.ack_repeats);
            let ack = self.acks.repeat(&locator, &fingerprint(frame), limit)?;
            return ack.map(Received::Resend).ok_or(Refusal::UnknownSession);
        };
        let payload = session.record_keys.open(frame).ok_or(Refusal::BadRecord)?;
        if session.busy {
            return Err(Refusal::InProgress);
        }
        // If it is pending, how long ago its reply was sent.
        let waited = (session.phase == Phase::Pending).then(|| {
            let held = hold(self.limits.pending_lifetime, session.round_trip);
            let waited = (now.unix.saturating_add(held.as_secs())).saturating_sub(session.deadline);
            waited.try_into().unwrap_or(u8::MAX)
        });
        self.check_room_for_ack(id.0)?;
        if waited.is_some() {
            self.sessions.promote(id);
        }
        let session = self.sessions.get_mut(id).ok_or(Refusal::SessionEnded)?;
        session.busy = true;
        session.round_trip = waited.unwrap_or(session.round_trip);
        Ok(Received::Record(describe(id, session, frame, payload)))
    }

    fn check_room_for_ack(&self, handle: Handle) -> Result<(), Refusal> {
        let (stored, limit) = (self.acks.len(), self.limits.stored_acks);
        if stored >= limit {
            Err(Refusal::Full)
        } else if stored >= limit - limit / 4 && self.acks.held_by(handle) >= FEW_ACKS {
            Err(Refusal::Quota)
        } else {
            Ok(())
        }
    }

    /// Gives the ack to send, once the record is durable. It fails only if the session has ended.
    pub fn acknowledge(
        &mut self,
        ticket: Ticket,
        downlink: Downlink<'_>,
        now: Now,
    ) -> Result<Vec<u8>, Refusal> {
        self.acknowledge_with(ticket, downlink, Extras::default(), now)
    }

    /// As [`Station::acknowledge`], with [`Extras`].
    pub fn acknowledge_with(
        &mut self,
        ticket: Ticket,
        downlink: Downlink<'_>,
        extras: Extras<'_>,
        now: Now,
    ) -> Result<Vec<u8>, Refusal> {
        let Ticket {
            id,
            fingerprint,
            incoming,
            ack_limit,
            round_trip,
        } = ticket;
        let session = self.sessions.get_mut(id).ok_or(Refusal::SessionEnded)?;
        let unfinished = session
            .transfers
            .take()
            .and_then(|transfers| transfers.outgoing);
        let unfinished = unfinished.filter(|(_, message)| !message.is_sent());
        let more = downlink.more || (unfinished.is_some() && downlink.message.is_some());
        session.ack_limit = ack_limit;
        let longest = ack_limit.map_or(MAX_FRAME, usize::from);
        let room = longest.clamp(MIN_ACK_LIMIT, MAX_FRAME) - ACK_OVERHEAD;
        let mut receipt = extras.receipt;
        let mut outgoing = unfinished.or_else(|| {
            if ack_limit.is_some()
                && let Some(receipt) = receipt.take_if(|it| needs_parts(it, downlink, room))
            {
                return Some((0, Outgoing::receipt(receipt).ok()?));
            }
            let (tag, message) = downlink.message?;
            Some((tag, Outgoing::down(message).ok()?))
        });
        let payload = payload::downlink(
            room,
            outgoing.as_mut().map(|(_, message)| message),
            more,
            receipt,
            extras.poll_interval,
        );
        if outgoing.is_some() || !incoming.is_empty() {
            session.transfers = Some(Box::new(Transfers { incoming, outgoing }));
        }

        let spent = session.record_keys.locator();
        let ack = session.record_keys.acknowledge(&payload);
        let next = session.record_keys.locator();
        (session.phase, session.busy) = (Phase::Established, false);
        self.sessions.relocate(id, spent, next);
        // A station that is itself slow must not fill the table by taking its links for slow.
        let has_room = self.acks.len() < self.limits.stored_acks / 2;
        let held = hold(
            self.limits.ack_lifetime,
            if has_room { round_trip } else { 0 },
        );
        let forget = now.millis().saturating_add(held.as_millis() as u64);
        self.acks
            .insert(spent, Answer::new(id.0, fingerprint, &ack), forget);
        Ok(ack)
    }

    /// Gives a record up unanswered, so that its retransmission is taken as new.
    pub fn abandon(&mut self, ticket: Ticket) {
        if let Some(session) = self.sessions.get_mut(ticket.id) {
            session.busy = false;
        }
    }
}

/// Whether a receipt that belongs in this ack does not fit it.
fn needs_parts(receipt: &[u8], downlink: Downlink<'_>, room: usize) -> bool {
    let message = match downlink.message {
        None => 0,
        // A position, and the message's type.
        Some((_, DownMessage::RefreshProfile)) => ITEM_HEADER_LEN + 3,
        Some(_) => return false,
    };
    let more = usize::from(downlink.more) * ITEM_HEADER_LEN;
    message + more + ITEM_HEADER_LEN + receipt.len() > room
}

fn describe(id: SessionId, session: &Session, frame: &[u8], payload: Vec<u8>) -> Record {
    let transfers = session.transfers.as_deref();
    let outgoing = transfers.and_then(|transfers| transfers.outgoing.as_ref());
    let mut incoming = transfers
        .map(|transfers| transfers.incoming.clone())
        .unwrap_or_default();
    let message = incoming.absorb(&payload);
    let ack_limit = message.as_deref().and_then(payload::ack_limit_of);
    Record {
        session: session.info,
        promoted: session.phase == Phase::Promoted,
        payload,
        message: message.and_then(UpMessage::decode),
        delivered: outgoing
            .filter(|(_, message)| message.is_sent() && !message.is_receipt())
            .map(|(tag, _)| *tag),
        downlink_busy: outgoing.is_some_and(|(_, message)| !message.is_sent()),
        ticket: Ticket {
            id,
            fingerprint: fingerprint(frame),
            incoming,
            ack_limit: ack_limit.or(session.ack_limit),
            round_trip: session.round_trip,
        },
    }
}
