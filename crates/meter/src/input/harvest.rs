//! Whether an input gave anything, and if not, why.

use anyhow::{Result, bail};
use gridseal_formats::{Event, Obstacle, Problem};

#[derive(Default)]
pub(super) struct Harvest {
    has_readings: bool,
    first_problem: Option<Problem>,
    obstacle: Option<Obstacle>,
}

impl Harvest {
    pub(super) fn note(&mut self, event: &Event) {
        match event {
            Event::Reading { .. } | Event::Provisional(_) => self.has_readings = true,
            Event::Problem(problem) => {
                self.first_problem.get_or_insert_with(|| problem.clone());
            }
            Event::Obstacle(obstacle) => self.obstacle = Some(*obstacle),
            Event::Notice(_) | Event::Equipment(_) => {}
        }
    }

    pub(super) fn require_readings(self) -> Result<()> {
        match (self.has_readings, self.obstacle, self.first_problem) {
            (true, ..) => Ok(()),
            (false, Some(obstacle), _) => bail!("no usable reading: {obstacle}"),
            (false, None, Some(problem)) => {
                bail!("no usable reading; the first problem is on {problem}")
            }
            (false, None, None) => {
                bail!("no usable reading; it holds no value of energy, gas or water")
            }
        }
    }
}
