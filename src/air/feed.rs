//! What a user has to send, cut into packets.

use crate::dsp::random::{self, Rng};
use crate::link::pattern::Pattern;
use crate::link::{Header, Packet, TransferId};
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
    /// One transfer.
    Bytes(Content),
}

/// The bytes of a file or pipe.
pub struct Content {
    /// For errors.
    name: PathBuf,
    reader: BufReader<Box<dyn Read + Send>>,
    /// Of a pipe, that of its first packet once that has been read.
    digest: Option<u32>,
    is_pipe: bool,
    /// With the digest it makes the transfer's identity. None sends version 1, which has none.
    seed: Option<u64>,
}

impl Feed {
    /// `digest` is the CRC-32 of the bytes, if they can be known before they are sent. Reads ahead once,
    /// so that something unreadable is refused before any output is made.
    pub fn bytes(name: PathBuf, reader: Box<dyn Read + Send>, digest: Option<u32>) -> Result<Self> {
        let mut reader = BufReader::new(reader);
        reader.fill_buf().map_err(|cause| Error::file(&name, cause))?;
        Ok(Self::Bytes(Content { name, reader, digest, is_pipe: digest.is_none(), seed: None }))
    }

    pub fn message(bytes: &[u8]) -> Result<Self> {
        let reader = Box::new(std::io::Cursor::new(bytes.to_vec()));
        Self::bytes("message".into(), reader, Some(crc32fast::hash(bytes)))
    }

    /// This feed under a version of the air interface. Endless feeds need no identity, so they are
    /// always of version 1.
    pub fn for_air_interface(self, version: usize, seed: u64) -> Self {
        match self {
            Self::Bytes(content) => Self::Bytes(Content { seed: (version > 1).then_some(seed), ..content }),
            endless => endless,
        }
    }
}

impl Content {
    /// Appends up to `count` bytes to `payload`; true if they are the last.
    fn read(&mut self, count: usize, payload: &mut Vec<u8>) -> Result<bool> {
        let read = self.reader.by_ref().take(count as u64).read_to_end(payload);
        let rest = read.and_then(|_| self.reader.fill_buf());
        rest.map(<[u8]>::is_empty).map_err(|cause| Error::file(&self.name, cause))
    }

    fn identity(&mut self, payload: &[u8]) -> Option<TransferId> {
        let digest = *self.digest.get_or_insert_with(|| crc32fast::hash(payload));
        Some(TransferId(random::derive_seed(self.seed?, &[digest.into()]) as u16))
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

    pub fn may_wait(&self) -> bool {
        matches!(&self.feed, Feed::Bytes(content) if content.is_pipe)
    }

    pub fn has_more(&self) -> bool {
        !matches!(self.feed, Feed::Silent)
    }

    /// Makes the next packet. A file's last packet is marked so, even an empty file's only one;
    /// `final_frame` marks an endless feed's.
    pub fn next_packet(&mut self, final_frame: bool, rng: &mut Rng, packet: &mut Packet) -> Result<()> {
        let test_pattern = matches!(self.feed, Feed::Pattern);
        let mut header = Header { seq: self.seq, test_pattern, last: final_frame, transfer: None };
        self.payload.clear();
        match &mut self.feed {
            Feed::Silent => {}
            Feed::Pattern => self.payload.extend(self.pattern.payload(self.seq)),
            Feed::Random => self.payload.extend((0..self.payload_bytes).map(|_| rng.random::<u8>())),
            Feed::Bytes(content) => {
                header.last = content.read(self.payload_bytes, &mut self.payload)?;
                header.transfer = content.identity(&self.payload);
                let name = &content.name;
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
