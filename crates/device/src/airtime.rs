//! Carries the last hour's airtime over a reset. The time without power is not known, and counts as none.

use core::time::Duration;

use gridseal_engine::{Engine, Result};

use crate::storage::AIRTIME;
use crate::{Flash, Log};

const STEPS: usize = 8;
const STEP_SECONDS: u64 = 480;

/// For so long a budget counts a frame. The engine's clock begins here, which leaves it a past.
pub(crate) const MEMORY: Duration = steps(STEPS);

const fn steps(count: usize) -> Duration {
    Duration::from_secs(count as u64 * STEP_SECONDS)
}

/// What the flash says: the milliseconds that still count now, after one step, after two, and so on.
#[derive(Default)]
pub(crate) struct Spent([[u8; 4]; STEPS]);

impl Spent {
    /// Counts it in the budget of an engine that has sent nothing yet.
    pub(crate) fn restore(engine: &mut Engine<Log<impl Flash>>) -> Result<Self> {
        let (mut spent, row) = (Self::default(), engine.storage().get(AIRTIME, &[])?);
        if let (Some(budget), Some(row)) = (engine.budget(), row)
            && row.len() == 4 * STEPS
        {
            spent.0.as_flattened_mut().copy_from_slice(&row);
            let after = |step: usize| spent.0.get(step).map_or(0, |it| u32::from_be_bytes(*it));
            for step in 0..STEPS {
                let ending = after(step).saturating_sub(after(step + 1));
                budget.count(Duration::from_millis(ending.into()), steps(step + 1));
            }
        }
        Ok(spent)
    }

    /// Comes before the frame that the budget has just counted is sent.
    pub(crate) fn keep(
        &mut self,
        engine: &mut Engine<Log<impl Flash>>,
        now: Duration,
    ) -> Result<()> {
        let Some(budget) = engine.budget() else {
            return Ok(());
        };
        let mut spent = Self::default();
        for (step, field) in spent.0.iter_mut().enumerate() {
            let millis = budget.used(now + steps(step)).as_millis() as u32;
            // Rounded up by at most a sixteenth, so that a busy radio does not write for each frame.
            let unit = (millis / 32).next_power_of_two();
            *field = millis.next_multiple_of(unit).to_be_bytes();
        }
        if spent.0 != self.0 {
            (engine.storage()).keep(AIRTIME, &[], Some(spent.0.as_flattened()))?;
            *self = spent;
        }
        Ok(())
    }
}
