//! Radio modems, played by pseudo-terminals whose bytes all reach each other.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use tokio::io::AsyncReadExt;
use tokio::net::unix::pipe;
use tokio::sync::broadcast;
use tokio::task::JoinSet;

use super::pty::{open_port, pseudo_terminal};

/// What one modem sends, with the port that it came from.
pub(crate) type Air = broadcast::Sender<(PathBuf, Vec<u8>)>;

/// Dropping it unplugs it.
pub(crate) struct Modem {
    pub(crate) path: PathBuf,
    /// How many of its transmissions were damaged.
    pub(crate) damaged: Arc<AtomicUsize>,
    /// Held open, so that the line stays up between programs.
    pub(crate) port: OwnedFd,
    _tasks: JoinSet<()>,
}

impl Modem {
    /// A noisy one sends junk around everything, and damages its second transmission and every ninth after.
    pub(crate) fn plug_in(air: &Air, path: PathBuf, noisy: bool) -> Self {
        let master = pseudo_terminal(&path);
        rustix::io::ioctl_fionbio(&master, true).unwrap();
        let port = open_port(&path);
        // Until a program sets the port up, it would echo what it hears back on to the air.
        let mut settings = tcgetattr(&port).unwrap();
        settings.make_raw();
        tcsetattr(&port, OptionalActions::Now, &settings).unwrap();

        let (writer, mut tasks) = (master.try_clone().unwrap(), JoinSet::new());
        let mut reader = pipe::Receiver::from_owned_fd_unchecked(master).unwrap();
        let (mut heard, own) = (air.subscribe(), path.clone());
        tasks.spawn(async move {
            while let Ok((from, bytes)) = heard.recv().await {
                if from != own {
                    let _ = rustix::io::write(&writer, &bytes);
                }
            }
        });
        let damaged = Arc::new(AtomicUsize::new(0));
        let (air, own, count) = (air.clone(), path.clone(), damaged.clone());
        tasks.spawn(async move {
            let (mut rng, mut buffer) = (StdRng::seed_from_u64(1), [0; 4096]);
            for number in 0.. {
                let length = reader.read(&mut buffer).await.unwrap();
                let mut bytes = buffer[..length].to_vec();
                if noisy && number % 9 == 1 {
                    bytes[length / 2] ^= 0x10;
                    count.fetch_add(1, Ordering::Relaxed);
                }
                if noisy {
                    let mut junk = |most| -> Vec<u8> {
                        (0..rng.random_range(1..most))
                            .map(|_| rng.random())
                            .collect()
                    };
                    bytes = [junk(200), bytes, junk(20)].concat();
                }
                let _ = air.send((own.clone(), bytes));
            }
        });
        Self {
            path,
            damaged,
            port,
            _tasks: tasks,
        }
    }
}

impl Drop for Modem {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.path);
    }
}

pub(crate) fn air() -> Air {
    broadcast::channel(4096).0
}
