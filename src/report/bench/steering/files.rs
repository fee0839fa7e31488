//! The benchmark's files: made up as they are read, and checked as they arrive.

use crate::Result;
use crate::control::Content;
use crate::dsp::random::derive_seed;
use crate::link::{Header, TransferId};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A file whose end is decided while it is sent.
#[derive(Clone)]
pub struct File {
    number: u64,
    length: Arc<AtomicU64>,
    /// The most that has been read of it.
    read_bytes: Arc<AtomicU64>,
    position: u64,
}

impl File {
    pub fn new(number: u64) -> Self {
        Self { number, length: Arc::new(AtomicU64::new(u64::MAX)), read_bytes: Arc::default(), position: 0 }
    }

    pub fn content(&self, payload_bytes: usize) -> Result<Content> {
        Content::stored(Path::new("the benchmark's file"), Box::new(self.clone()), payload_bytes)
    }

    /// Ends it just after what has been read.
    pub fn end(&self) {
        self.length.fetch_min(self.read_bytes.load(Relaxed) + 1, Relaxed);
    }

    fn byte(&self, position: u64) -> u8 {
        derive_seed(self.number, &[position]) as u8
    }

    fn wrong_bytes(&self, start: u64, payload: &[u8]) -> u64 {
        (start..).zip(payload).filter(|&(position, &byte)| byte != self.byte(position)).count() as u64
    }
}

impl Read for File {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let end = self.length.load(Relaxed).min(self.position + bytes.len() as u64);
        let count = (end - self.position) as usize;
        (self.position..end).zip(bytes).for_each(|(position, byte)| *byte = self.byte(position));
        self.position = end;
        self.read_bytes.fetch_max(end, Relaxed);
        Ok(count)
    }
}

impl Seek for File {
    fn seek(&mut self, place: SeekFrom) -> io::Result<u64> {
        let SeekFrom::Start(position) = place else { return Err(io::ErrorKind::Unsupported.into()) };
        self.position = position;
        Ok(position)
    }
}

/// What one base station has of one transfer.
pub struct Received {
    pub transfer: Option<TransferId>,
    file: File,
    /// Packets are counted from the first that has not come, and those past it are listed.
    next: u64,
    ahead: std::collections::BTreeSet<u64>,
    bytes: u64,
}

impl Received {
    pub fn new(transfer: Option<TransferId>, file: File) -> Self {
        Self { transfer, file, next: 0, ahead: Default::default(), bytes: 0 }
    }

    /// One more than the highest number so far.
    pub fn end(&self) -> u64 {
        self.ahead.last().map_or(self.next, |last| last + 1)
    }

    /// Returns how many of the packet's bytes are wrong.
    pub fn add(&mut self, header: Header, payload: &[u8], payload_bytes: usize) -> u64 {
        let seq = u64::from(header.seq);
        if seq >= self.next && self.ahead.insert(seq) {
            self.bytes += payload.len() as u64;
        }
        while self.ahead.remove(&self.next) {
            self.next += 1;
        }
        self.file.wrong_bytes(seq * payload_bytes as u64, payload)
    }

    pub fn is_all_of(&self, file: &File) -> bool {
        self.file.number == file.number && self.bytes == file.length.load(Relaxed)
    }
}
