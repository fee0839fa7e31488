//! What a user has to send, cut into packets.

use crate::dsp::random::Rng;
use crate::link::pattern::Pattern;
use crate::link::{Header, Packet};
use crate::{Error, Result};
use rand::RngExt;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;

pub enum Feed {
    Silent,
    /// The test pattern, without end.
    Pattern,
    /// Random payloads, without end.
    Random,
    /// The bytes of a file or pipe; `name` is for errors.
    Bytes {
        name: PathBuf,
        reader: BufReader<Box<dyn Read + Send>>,
    },
}

impl Feed {
    /// Reads ahead once, so that something unreadable is refused before any output is made.
    pub fn bytes(name: PathBuf, reader: Box<dyn Read + Send>) -> Result<Self> {
        let mut reader = BufReader::new(reader);
        reader.fill_buf().map_err(|cause| Error::file(&name, cause))?;
        Ok(Self::Bytes { name, reader })
    }
}

pub struct Sender {
    feed: Feed,
    pattern: Pattern,
    payload_bytes: usize,
    payload: Vec<u8>,
    seq: u32,
}

impl Sender {
    pub fn new(user: usize, feed: Feed, payload_bytes: usize) -> Self {
        Self { feed, pattern: Pattern::new(user, payload_bytes), payload_bytes, payload: Vec::new(), seq: 0 }
    }

    pub fn restart(&mut self) {
        self.seq = 0;
    }

    pub fn has_more(&self) -> bool {
        !matches!(self.feed, Feed::Silent)
    }

    /// Makes the next packet. A file's last packet is marked so, even an empty file's only one;
    /// `final_frame` marks an endless feed's.
    pub fn next_packet(&mut self, final_frame: bool, rng: &mut Rng, packet: &mut Packet) -> Result<()> {
        let mut header =
            Header { seq: self.seq, test_pattern: matches!(self.feed, Feed::Pattern), last: final_frame };
        self.payload.clear();
        match &mut self.feed {
            Feed::Silent => {}
            Feed::Pattern => self.payload.extend(self.pattern.payload(self.seq)),
            Feed::Random => self.payload.extend((0..self.payload_bytes).map(|_| rng.random::<u8>())),
            Feed::Bytes { name, reader } => {
                let read = reader.take(self.payload_bytes as u64).read_to_end(&mut self.payload);
                header.last = read
                    .and_then(|_| reader.fill_buf())
                    .map_err(|cause| Error::file(&name, cause))?
                    .is_empty();
                if header.last {
                    self.feed = Feed::Silent;
                } else if self.seq == u32::MAX {
                    return Err(Error::file(name, "needs more than 2^32 packets, the limit of one transfer"));
                } else if final_frame {
                    tracing::warn!("{}: --frames ends the run before the end of this file", name.display());
                }
            }
        }
        packet.assemble(header, &self.payload, self.payload_bytes);
        self.seq = self.seq.wrapping_add(1);
        Ok(())
    }
}
