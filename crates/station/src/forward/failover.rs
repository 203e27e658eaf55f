//! Decides whether a gateway's outbox goes to its upstream or to its standby.
//!
//! Links to both stay open, so commands come down either, and a broken standby shows before it is
//! needed. The upstream gets the data unless it has been failing for a while and the standby is linked.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::Station;

/// Longer than a restart, or the renewal of a link.
const LEAVE_AFTER: Duration = Duration::from_secs(5);
/// An upstream that takes links and fails at every batch still leaves the standby this much time
/// between its tries.
const RETURN_AFTER: Duration = Duration::from_secs(3);

/// What the link to one service above is for at present.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Duty {
    /// It carries the data.
    Usual,
    /// It leads to the standby, and carries the data.
    StandingIn,
    /// The other link carries the data.
    Reserve,
    /// The gateway has been moved away from that service.
    Over,
}

impl Duty {
    pub(super) fn carries_data(self) -> bool {
        matches!(self, Self::Usual | Self::StandingIn)
    }
}

#[derive(Clone, Copy, Default)]
struct Health {
    linked_at: Option<Instant>,
    /// Since the first failure after it last carried the data.
    failing_since: Option<Instant>,
}

#[derive(Default)]
pub(crate) struct Failover {
    /// By service. The directory bounds the map.
    links: Mutex<BTreeMap<String, Health>>,
    /// Held from reading the front of the shared queues until that has been forgotten.
    pub(super) sending: tokio::sync::Mutex<()>,
}

impl Failover {
    pub(super) fn set_linked(&self, upstream: &str, is_linked: bool, now: Instant) {
        self.update(upstream, |it| it.linked_at = is_linked.then_some(now));
    }

    pub(super) fn failed(&self, upstream: &str, now: Instant) {
        self.update(upstream, |it| {
            it.failing_since = it.failing_since.or(Some(now));
        });
    }

    /// It has taken what there was to send.
    pub(super) fn served(&self, upstream: &str) {
        self.update(upstream, |it| it.failing_since = None);
    }

    fn update(&self, upstream: &str, change: impl FnOnce(&mut Health)) {
        change(self.links.lock().entry(upstream.to_owned()).or_default());
    }

    /// `upstreams` are the upstream and then the standby, if there is one.
    fn duty(&self, name: &str, upstreams: &[String], now: Instant) -> Duty {
        let links = self.links.lock();
        let health = |place: usize| {
            let known = upstreams.get(place).and_then(|name| links.get(name));
            known.copied().unwrap_or_default()
        };
        let has_lasted = |since: Option<Instant>, span| since.is_some_and(|it| now >= it + span);
        let is_failed_over = health(1).linked_at.is_some()
            && has_lasted(health(0).failing_since, LEAVE_AFTER)
            && !has_lasted(health(0).linked_at, RETURN_AFTER);
        match (upstreams.iter().position(|it| it == name), is_failed_over) {
            (None, _) => Duty::Over,
            (Some(0), false) => Duty::Usual,
            (Some(1), true) => Duty::StandingIn,
            (Some(_), _) => Duty::Reserve,
        }
    }
}

impl Station {
    pub(super) fn duty_of(&self, upstream: &str) -> Duty {
        match self.routing.fails_over {
            true => (self.failover).duty(upstream, &self.upstreams(), Instant::now()),
            false => Duty::Usual,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_standby_has_the_data_only_while_it_is_linked_and_the_upstream_keeps_failing() {
        let (failover, start) = (Failover::default(), Instant::now());
        let at = |second| start + Duration::from_secs(second);
        let upstreams = ["first", "standby"].map(String::from);
        let duties =
            |second| ["first", "standby"].map(|it| failover.duty(it, &upstreams, at(second)));
        let (usual, failed_over) = (
            [Duty::Usual, Duty::Reserve],
            [Duty::Reserve, Duty::StandingIn],
        );

        failover.failed("first", at(0));
        assert_eq!(duties(100), usual);
        failover.set_linked("standby", true, at(0));
        failover.failed("first", at(4));
        assert_eq!([duties(4), duties(5)], [usual, failed_over]);

        failover.set_linked("first", true, at(10));
        assert_eq!([duties(12), duties(13)], [failed_over, usual]);
        // Its first batch fails, so the standby need not wait again.
        failover.set_linked("first", false, at(13));
        assert_eq!(duties(13), failed_over);

        failover.served("first");
        assert_eq!(duties(100), usual);
        assert_eq!(failover.duty("former", &upstreams, at(100)), Duty::Over);
    }
}
