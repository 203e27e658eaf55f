//! The courier's part in using a standby. [`Failover`] says when, and this makes the switch.

use core::time::Duration;

use gridseal_protocol::meter::{Client, Profile};
use gridseal_protocol::{Error, Now};
use rand_core::Rng;

use super::{Courier, Standing, State};
use crate::USES_STANDBY;
use crate::failover::Failover;

const STAY_AFTER_LEAVING: Duration = Duration::from_secs(3600);

impl Courier {
    /// Gives it a client for the meter's standby. With `stay`, it begins there, as after a restart
    /// during an outage, and tries the first station again after that long.
    pub fn set_standby(&mut self, standby: Client, stay: Option<Duration>, now: Now) {
        if !USES_STANDBY {
            return;
        }
        let failover = self.failover.insert(Failover::new(standby, &self.policy));
        if let Some(stay) = stay {
            failover.stay_until(now.monotonic.saturating_add(stay));
            self.switch_station(now);
        }
    }

    /// Plainly none in a build without standbys, so that their code is left out.
    pub(super) fn failover(&mut self) -> Option<&mut Failover> {
        self.failover.as_deref_mut().filter(|_| USES_STANDBY)
    }

    /// Whether frames are for the standby, and not for the meter's first station.
    pub fn is_at_standby(&self) -> bool {
        USES_STANDBY && self.failover.as_ref().is_some_and(|it| it.is_at_standby())
    }

    /// Turns to the other station, although this one acknowledges, and stays there for an hour
    /// unless that one is silent or refuses. With no standby it does nothing.
    pub fn leave_station(&mut self, now: Now) {
        if let Some(failover) = self.failover() {
            failover.stay_until(now.monotonic.saturating_add(STAY_AFTER_LEAVING));
            failover.reconnect_spare();
            self.switch_station(now);
        }
    }

    pub(super) fn choose_station(&mut self, now: Now, rng: &mut impl Rng) {
        // The registry's answer is due within moments, and only at this station.
        if !USES_STANDBY || self.refresh.collecting_pause(now.monotonic).is_some() {
            return;
        }
        let is_troubled = self.standing(now) != Standing::Good;
        let is_resting = matches!(self.state, State::Resting { .. });
        let patience = self.patience();
        if let Some(failover) = self.failover()
            && failover.begin_switch(is_troubled, is_resting, patience, now.monotonic, rng)
        {
            self.switch_station(now);
        }
    }

    /// The standing carries over, since nothing is better until the other station has taken data.
    fn switch_station(&mut self, now: Now) {
        self.give_up_errand(now);
        self.refresh.relay_failed();
        for refusals in &mut self.refusals {
            refusals.pace.shorten_to(Duration::ZERO);
        }
        if let Some(failover) = &mut self.failover {
            failover.switch(&mut self.client, now);
        }
    }

    pub(super) fn note_if_served(&mut self, now: Now) {
        if self.standing(now) == Standing::Good
            && let Some(failover) = self.failover()
        {
            failover.served();
        }
    }

    /// A meter that has been given other stations begins at the first.
    pub(super) fn set_profiles(
        &mut self,
        first: Profile,
        standby: Option<Profile>,
    ) -> Result<(), Error> {
        let standby = standby.filter(|_| USES_STANDBY);
        if let (Some(failover), Some(standby)) = (&mut self.failover, &standby)
            && failover.renew(&mut self.client, [&first, standby])?
        {
            return Ok(());
        }
        let standby = standby.map(|profile| Client::new(profile, self.policy.timing.clone()));
        let standby = standby.transpose()?;
        self.client.set_profile(first)?;
        self.failover = standby.map(|standby| Failover::new(standby, &self.policy));
        Ok(())
    }
}
