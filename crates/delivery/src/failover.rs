//! When a meter leaves its station for its standby, and when it goes back.
//!
//! Each station has a client of its own, with its own session and backoff. So a meter that hears
//! neither can take turns between them, and still send less and less.

use alloc::boxed::Box;
use core::time::Duration;

use gridseal_protocol::meter::{Client, Profile};
use gridseal_protocol::{Error, Now};
use rand_core::Rng;

use crate::Policy;
use crate::pace::Pace;

/// The first station is tried again after up to this long, and then ever more seldom.
const FIRST_RETURN: Duration = Duration::from_secs(600);
const LONGEST_RETURN: Duration = Duration::from_secs(3600);
/// While neither station serves, each gets turns of up to this length.
const LONGEST_TURN: Duration = Duration::from_secs(60);

/// Times are monotonic.
pub(crate) struct Failover {
    /// The client of the station that is not in use. It is idle.
    spare: Client,
    is_at_standby: bool,
    troubled_since: Option<Duration>,
    /// How often trouble has made the meter switch since a station last served it.
    fruitless_switches: u32,
    returns: Pace,
    /// The standby is not left before this time, unless it is in trouble.
    stay_until: Duration,
}

impl Failover {
    pub(crate) fn new(mut standby: Client, policy: &Policy) -> Box<Self> {
        standby.cancel();
        Box::new(Self {
            spare: policy.fit(standby),
            is_at_standby: false,
            troubled_since: None,
            fruitless_switches: 0,
            returns: Pace::new(FIRST_RETURN, LONGEST_RETURN),
            stay_until: Duration::ZERO,
        })
    }

    pub(crate) fn is_at_standby(&self) -> bool {
        self.is_at_standby
    }

    /// The station in use has acknowledged a record, and refuses nothing.
    pub(crate) fn served(&mut self) {
        self.fruitless_switches = 0;
    }

    /// The meter has itself kept silent for this long.
    pub(crate) fn excuse(&mut self, pause: Duration) {
        self.troubled_since = self.troubled_since.map(|since| since.saturating_add(pause));
    }

    /// Whether to switch now. If so, the switch counts as made.
    pub(crate) fn begin_switch(
        &mut self,
        is_troubled: bool,
        is_resting: bool,
        patience: Duration,
        now: Duration,
        rng: &mut impl Rng,
    ) -> bool {
        if is_troubled {
            let since = *self.troubled_since.get_or_insert(now);
            if now.saturating_sub(since) < self.turn(patience) {
                return false;
            }
            self.fruitless_switches = self.fruitless_switches.saturating_add(1);
            if !self.is_at_standby && self.returns.allows(now) {
                self.returns.note_attempt(now, rng);
            }
        } else {
            self.troubled_since = None;
            let may_return = now >= self.stay_until && self.returns.allows(now);
            if !(self.is_at_standby && is_resting && may_return) {
                return false;
            }
        }
        // The other's backoff dates from an earlier outage, unless this is one of many turns.
        if self.fruitless_switches <= 1 {
            self.spare.reconnect();
        }
        true
    }

    /// For how long trouble is put up with.
    fn turn(&self, patience: Duration) -> Duration {
        let tolerance = patience.saturating_mul(2);
        let doubled = tolerance.saturating_mul(1 << self.fruitless_switches.min(8));
        doubled.min(LONGEST_TURN).max(tolerance)
    }

    /// Exchanges `client`, which must be idle, for the other station's.
    pub(crate) fn switch(&mut self, client: &mut Client, now: Now) {
        self.spare.set_time(client.time(now), now);
        core::mem::swap(client, &mut self.spare);
        self.is_at_standby = !self.is_at_standby;
        self.troubled_since = None;
    }

    pub(crate) fn stay_until(&mut self, time: Duration) {
        self.stay_until = time;
    }

    /// Drops the other station's session and backoff.
    pub(crate) fn reconnect_spare(&mut self) {
        self.spare.reconnect();
    }

    /// Takes new profiles if they are for the same two stations, and says whether they are.
    /// A renewal must not send the meter back to a station that is away.
    pub(crate) fn renew(
        &mut self,
        client: &mut Client,
        profiles: [&Profile; 2],
    ) -> Result<bool, Error> {
        let mut clients = [client, &mut self.spare];
        if self.is_at_standby {
            clients.reverse();
        }
        let mut pairs = clients.iter().zip(profiles);
        if !pairs.all(|(client, new)| station_name(client.profile()) == station_name(new)) {
            return Ok(false);
        }
        for (client, profile) in clients.into_iter().zip(profiles) {
            client.set_profile(profile.clone())?;
        }
        Ok(true)
    }
}

fn station_name(profile: &Profile) -> &str {
    profile.station.certificate().name()
}
