//! When and how a holder asks for its next certificate.

use rand_core::Rng;

/// What the proofs in a renewal's key requests are bound to.
pub const RENEWAL_CONTEXT: &[u8] = b"renew";

/// When to renew: at two thirds of the lifetime, less up to a tenth of it, so that a fleet
/// enrolled on one day does not renew on one day.
pub fn renewal_due(issued_at: u64, expires_at: u64, rng: &mut impl Rng) -> u64 {
    let lifetime = expires_at.saturating_sub(issued_at);
    let lead = rng.next_u64() % (lifetime / 10 + 1);
    issued_at.saturating_add((lifetime.saturating_mul(2) / 3 - lead).max(1))
}
