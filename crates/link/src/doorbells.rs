//! Wakes whoever waits on a meter's behalf, when something may have come for that meter.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::mpsc;

/// At most one for each meter, by its name.
#[derive(Clone, Default)]
pub struct Doorbells(Arc<Mutex<HashMap<String, mpsc::Sender<()>>>>);

impl Doorbells {
    /// A bell in place of any that the meter has, unless that would make more than `limit`.
    pub fn install(&self, meter: String, limit: usize) -> Option<Doorbell> {
        let mut bells = self.0.lock();
        if bells.len() >= limit && !bells.contains_key(&meter) {
            return None;
        }
        let (button, rings) = mpsc::channel(1);
        bells.insert(meter.clone(), button);
        Some(Doorbell {
            all: self.clone(),
            meter,
            rings,
        })
    }

    /// Call it once what has come can be found.
    pub fn ring(&self, meter: &str) {
        if let Some(button) = self.0.lock().get(meter) {
            let _ = button.try_send(());
        }
    }

    pub fn remove(&self, meter: &str) {
        self.0.lock().remove(meter);
    }

    pub fn count(&self) -> usize {
        self.0.lock().len()
    }
}

pub struct Doorbell {
    all: Doorbells,
    meter: String,
    rings: mpsc::Receiver<()>,
}

impl Doorbell {
    /// Returns if it has been rung since the last time, or with `None` once it has been replaced or removed.
    pub async fn rung(&mut self) -> Option<()> {
        self.rings.recv().await
    }
}

impl Drop for Doorbell {
    fn drop(&mut self) {
        self.rings.close();
        let mut bells = self.all.0.lock();
        if bells.get(&self.meter).is_some_and(mpsc::Sender::is_closed) {
            bells.remove(&self.meter);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_meter_has_one_bell_and_the_old_one_does_not_take_the_new_away() {
        let bells = Doorbells::default();
        let mut old = bells.install("a".into(), 1).unwrap();
        assert!(bells.install("b".into(), 1).is_none());
        let mut new = bells.install("a".into(), 1).unwrap();
        assert_eq!(old.rung().await, None);
        drop(old);
        bells.ring("a");
        assert_eq!(new.rung().await, Some(()));
        drop(new);
        assert_eq!(bells.count(), 0);
    }
}
