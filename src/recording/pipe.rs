//! Reading standard input or a FIFO without ever waiting long.
//!
//! Opening and reading both block for as long as the other end likes, so a thread does them.

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender, bounded};
use std::io::{self, ErrorKind, Read};
use std::time::{Duration, Instant};

/// Short enough that a frame is not late for having waited here.
const PATIENCE: Duration = Duration::from_millis(20);
/// What a Linux pipe holds, and so the most that one read returns.
const BLOCK_BYTES: usize = 1 << 16;
const QUEUED_BLOCKS: usize = 16;

/// The receiving end. Once it is dropped, the thread ends with its next read.
pub struct Pipe {
    filled: Receiver<io::Result<Vec<u8>>>,
    emptied: Sender<Vec<u8>>,
}

impl Pipe {
    /// Starts reading whatever `open` returns.
    pub fn spawn<R: Read>(open: impl FnOnce() -> io::Result<R> + Send + 'static) -> io::Result<Self> {
        let (fill, filled) = bounded(QUEUED_BLOCKS);
        let (emptied, spare) = bounded(QUEUED_BLOCKS);
        std::thread::Builder::new().name("pipe".into()).spawn(move || {
            if let Err(cause) = open().and_then(|source| pump(source, &fill, &spare)) {
                fill.send(Err(cause)).ok();
            }
        })?;
        Ok(Self { filled, emptied })
    }

    /// Appends to `bytes` until it holds `wanted` or patience runs out; `false` at the pipe's end.
    pub fn fill(&self, bytes: &mut Vec<u8>, wanted: usize) -> io::Result<bool> {
        let deadline = Instant::now() + PATIENCE;
        while bytes.len() < wanted {
            match self.filled.recv_deadline(deadline) {
                Ok(block) => {
                    let block = block?;
                    bytes.extend_from_slice(&block);
                    self.emptied.try_send(block).ok();
                }
                Err(RecvTimeoutError::Timeout) => break,
                Err(RecvTimeoutError::Disconnected) => return Ok(false),
            }
        }
        Ok(true)
    }
}

fn pump(
    mut source: impl Read,
    fill: &Sender<io::Result<Vec<u8>>>,
    spare: &Receiver<Vec<u8>>,
) -> io::Result<()> {
    loop {
        let mut block = spare.try_recv().unwrap_or_default();
        block.resize(BLOCK_BYTES, 0);
        match source.read(&mut block) {
            Ok(0) => return Ok(()),
            Ok(count) => block.truncate(count),
            Err(cause) if cause.kind() == ErrorKind::Interrupted => continue,
            Err(cause) => return Err(cause),
        }
        if fill.send(Ok(block)).is_err() {
            return Ok(());
        }
    }
}
