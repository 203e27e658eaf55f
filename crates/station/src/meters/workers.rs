//! A pool of threads for handshakes, whose curve arithmetic would stall the async threads.

use std::io;
use std::num::NonZero;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};

use parking_lot::Mutex;

/// A fraction of a second of work. Past it, a meter's retry is sooner than its turn would be.
const MAX_WAITING: usize = 2048;

type Work = Box<dyn FnOnce() + Send>;

pub(super) struct Workers(SyncSender<Work>);

impl Workers {
    pub(super) fn start() -> io::Result<Self> {
        let (sender, queue) = mpsc::sync_channel::<Work>(MAX_WAITING);
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..std::thread::available_parallelism().map_or(1, NonZero::get) {
            let queue = queue.clone();
            std::thread::Builder::new()
                .name("curve".into())
                .spawn(move || {
                    // Linux applies this to the thread alone, so records go ahead of handshakes.
                    #[cfg(target_os = "linux")]
                    let _ = rustix::process::nice(5);
                    std::iter::from_fn(|| queue.lock().recv().ok()).for_each(|work| work());
                })?;
        }
        Ok(Self(sender))
    }

    /// Drops `work` if too much is waiting.
    pub(super) fn run(&self, work: impl FnOnce() + Send + 'static) {
        if self.0.try_send(Box::new(work)).is_err() {
            crate::metrics::refused("overloaded");
        }
    }
}
