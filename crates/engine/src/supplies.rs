//! What the courier draws on.

use alloc::vec::Vec;
use core::cell::RefCell;
use core::convert::Infallible;
use core::time::Duration;

use gridseal_delivery::{Courier, Host, Priority};
use gridseal_protocol::Now;
use rand_core::{CryptoRng, TryCryptoRng, TryRng};

use crate::event::Events;
use crate::outgoing::Outgoing;
use crate::registry::Registry;
use crate::{Error, Result, Storage, sealer};

pub(crate) struct Supplies<S> {
    pub(crate) storage: S,
    pub(crate) outgoing: Outgoing,
    pub(crate) registry: Registry,
    pub(crate) events: Events,
    /// A request that the host is yet to take to the registry.
    pub(crate) call: Option<Vec<u8>>,
}

impl<S: Storage> Supplies<S> {
    pub(crate) fn poll_transmit(
        &mut self,
        courier: &mut Courier,
        now: Now,
        rng: &mut impl CryptoRng,
    ) -> Result<Option<Vec<u8>>> {
        let rng = RefCell::new(rng);
        let mut turn = Turn {
            supplies: self,
            now: now.monotonic,
            rng: Shared(&rng),
        };
        courier.poll_transmit(&mut turn, now, &mut Shared(&rng))
    }
}

/// The supplies for the length of one call.
struct Turn<'a, S, R> {
    supplies: &'a mut Supplies<S>,
    now: Duration,
    rng: R,
}

impl<S: Storage, R: CryptoRng> Host for Turn<'_, S, R> {
    type Error = Error;

    fn oldest_payload(&mut self, priority: Priority) -> Result<Option<Vec<u8>>> {
        let Supplies {
            storage, outgoing, ..
        } = self.supplies;
        outgoing.oldest(storage, priority, self.now)
    }

    fn profile_request(&mut self, renew: bool) -> Result<Vec<u8>> {
        let Supplies {
            storage,
            registry,
            events,
            ..
        } = self.supplies;
        let counts = storage.read(sealer::counts)?;
        registry.request(renew, counts, storage, events, &mut self.rng)
    }

    fn call_registry(&mut self, request: Vec<u8>) {
        self.supplies.call = Some(request);
    }
}

/// Lets the courier and its host draw on one generator in turn.
struct Shared<'a, R>(&'a RefCell<R>);

impl<R: CryptoRng> TryRng for Shared<'_, R> {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.borrow_mut().try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.borrow_mut().try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.borrow_mut().try_fill_bytes(bytes)
    }
}

impl<R: CryptoRng> TryCryptoRng for Shared<'_, R> {}
