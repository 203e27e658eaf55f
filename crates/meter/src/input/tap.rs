//! Draws a stream's bytes on a thread of its own.
//!
//! That way a read can be broken off, and a port is emptied while its parser waits for the disk:
//! what a terminal still holds at a hang-up is lost.

use std::io::{self, Cursor, ErrorKind, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};

use gridseal_formats::Obstacle;
use tokio_util::sync::{CancellationToken, DropGuard};

const CHUNK_BYTES: usize = 4096;
const MAX_CHUNKS: usize = 1024;
pub(super) const STOP_CHECK: Duration = Duration::from_millis(50);
/// A silence is a pause once it is twice the longest so far, within these bounds.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const MAX_PAUSE: Duration = Duration::from_secs(30);

pub(super) struct Tap {
    /// An empty chunk is the end.
    chunks: Receiver<io::Result<Vec<u8>>>,
    _closes_when_dropped: DropGuard,
    started: Instant,
    current: Cursor<Vec<u8>>,
    has_ended: bool,
    stop: CancellationToken,
    /// Whether to fail once with `WouldBlock` in each pause, as the reader of a live format wants.
    pub(super) reports_pauses: bool,
    last_heard: Option<Instant>,
    is_paused: bool,
    pause: Duration,
}

/// Where a thread puts the bytes that it has drawn.
pub(super) trait Outlet {
    /// Fails once they are no longer wanted, which passing none finds out too.
    fn pass(&mut self, bytes: &[u8]) -> io::Result<()>;
}

struct Sender {
    chunks: SyncSender<io::Result<Vec<u8>>>,
    closed: CancellationToken,
}

impl Outlet for Sender {
    fn pass(&mut self, bytes: &[u8]) -> io::Result<()> {
        let is_sent = bytes.is_empty() || self.chunks.send(Ok(bytes.to_vec())).is_ok();
        match is_sent && !self.closed.is_cancelled() {
            true => Ok(()),
            false => Err(cut_off()),
        }
    }
}

impl Tap {
    /// For a stream that is only read. `open` may block.
    pub(super) fn reading<R: Read>(
        open: impl FnOnce() -> io::Result<R> + Send + 'static,
        stop: &CancellationToken,
    ) -> Self {
        Self::start(|outlet| copy(open()?, outlet), stop)
    }

    /// After `stop`, reading fails: the stream was cut, and did not end.
    pub(super) fn start(
        draw: impl FnOnce(&mut dyn Outlet) -> io::Result<()> + Send + 'static,
        stop: &CancellationToken,
    ) -> Self {
        let ((sender, chunks), closed) = (mpsc::sync_channel(MAX_CHUNKS), stop.child_token());
        let mut sender = Sender {
            chunks: sender,
            closed: closed.clone(),
        };
        // Not one of the runtime's threads: a read from a pipe can block past the agent's end.
        std::thread::spawn(move || {
            let end = draw(&mut sender);
            let _ = sender.chunks.send(end.map(|()| Vec::new()));
        });
        Self {
            chunks,
            _closes_when_dropped: closed.drop_guard(),
            started: Instant::now(),
            current: Cursor::default(),
            has_ended: false,
            stop: stop.clone(),
            reports_pauses: false,
            last_heard: None,
            is_paused: false,
            pause: MIN_PAUSE,
        }
    }

    fn next_chunk(&mut self) -> io::Result<Vec<u8>> {
        loop {
            let received = self.chunks.recv_timeout(STOP_CHECK);
            let silence = self.last_heard.map_or(Duration::ZERO, |at| at.elapsed());
            match received {
                Ok(chunk) => {
                    self.pause = (2 * silence).clamp(self.pause, MAX_PAUSE);
                    (self.last_heard, self.is_paused) = (Some(Instant::now()), false);
                    return chunk;
                }
                Err(RecvTimeoutError::Timeout) if !self.stop.is_cancelled() => {}
                Err(_) => return Err(cut_off()),
            }
            // The reader also wants to know when nothing comes at all, so that it can say so.
            let is_mute = self.last_heard.is_none()
                && self.started.elapsed() > Obstacle::PATIENCE + MIN_PAUSE;
            if self.reports_pauses && !self.is_paused && (silence > self.pause || is_mute) {
                self.is_paused = true;
                return Err(ErrorKind::WouldBlock.into());
            }
        }
    }
}

impl Read for Tap {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.current.position() == self.current.get_ref().len() as u64 && !self.has_ended {
            self.current = Cursor::new(self.next_chunk()?);
            self.has_ended = self.current.get_ref().is_empty();
        }
        self.current.read(buffer)
    }
}

fn copy(mut input: impl Read, outlet: &mut dyn Outlet) -> io::Result<()> {
    let mut buffer = [0; CHUNK_BYTES];
    loop {
        match input.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(length) => outlet.pass(&buffer[..length])?,
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // This is how a socket's time limit shows, and it must not pass for a pause.
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(ErrorKind::TimedOut.into());
            }
            Err(error) => return Err(error),
        }
    }
}

fn cut_off() -> io::Error {
    io::Error::other("stopped before its end")
}
