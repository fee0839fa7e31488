//! What a terminal has to send, a payload at a time, without ever waiting for it.

use crate::link::pattern::Pattern;
use crate::{Error, Result};
use crossbeam_channel::{Receiver, bounded};
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

/// How far a pipe is read ahead.
const QUEUED_PIECES: usize = 256;

pub trait Stored: Read + Seek + Send {}

impl<T: Read + Seek + Send> Stored for T {}

pub struct Piece {
    pub payload: Vec<u8>,
    pub last: bool,
}

enum Origin {
    /// Each user has its own, so it is made once the user is known.
    Pattern(Option<Pattern>),
    Stored(BufReader<Box<dyn Stored>>),
    Pipe(Receiver<io::Result<Piece>>),
}

pub struct Content {
    /// For messages.
    pub name: PathBuf,
    /// Unknown of a pipe.
    pub total_bytes: Option<u64>,
    pub payload_bytes: usize,
    origin: Origin,
}

impl Content {
    pub fn pattern(payload_bytes: usize) -> Self {
        Self {
            name: "the test pattern".into(),
            total_bytes: None,
            payload_bytes,
            origin: Origin::Pattern(None),
        }
    }

    /// Reads ahead once, so that something unreadable is refused before anything is sent.
    pub fn stored(name: &Path, mut bytes: Box<dyn Stored>, payload_bytes: usize) -> Result<Self> {
        let failed = |cause| Error::file(name, cause);
        let total_bytes = bytes.seek(io::SeekFrom::End(0)).ok();
        bytes.rewind().map_err(failed)?;
        let mut reader = BufReader::new(bytes);
        reader.fill_buf().map_err(failed)?;
        Ok(Self { name: name.to_owned(), total_bytes, payload_bytes, origin: Origin::Stored(reader) })
    }

    /// A file, or a pipe such as `-`, which a thread then reads.
    pub fn open(path: &Path, payload_bytes: usize) -> Result<Self> {
        let failed = |cause| Error::file(path, cause);
        let pipe: Box<dyn Read + Send> = if path == Path::new("-") {
            Box::new(io::stdin())
        } else {
            let file = std::fs::File::open(path).map_err(failed)?;
            if file.metadata().is_ok_and(|status| status.is_file() || status.is_dir()) {
                // The recording's writer will not overwrite a locked file. Not every file system has locks.
                let _ = file.try_lock_shared();
                return Self::stored(path, Box::new(file), payload_bytes);
            }
            Box::new(file)
        };
        let (queue, pieces) = bounded(QUEUED_PIECES);
        let mut reader = BufReader::new(pipe);
        let read_all = move || {
            let mut goes_on = true;
            while goes_on {
                let piece = read_piece(&mut reader, payload_bytes);
                goes_on = piece.as_ref().is_ok_and(|piece| !piece.last);
                goes_on &= queue.send(piece).is_ok();
            }
        };
        std::thread::Builder::new().name("content".into()).spawn(read_all).map_err(failed)?;
        Ok(Self { name: path.to_owned(), total_bytes: None, payload_bytes, origin: Origin::Pipe(pieces) })
    }

    pub fn is_pattern(&self) -> bool {
        matches!(self.origin, Origin::Pattern(_))
    }

    pub(super) fn can_rewind(&self) -> bool {
        !matches!(self.origin, Origin::Pipe(_))
    }

    /// Goes back to the start, as `user`.
    pub(super) fn rewind(&mut self, user: usize) -> Result<()> {
        match &mut self.origin {
            Origin::Pattern(pattern) => *pattern = Some(Pattern::new(user, self.payload_bytes)),
            Origin::Stored(reader) => reader.rewind().map_err(|cause| Error::file(&self.name, cause))?,
            Origin::Pipe(_) => {}
        }
        Ok(())
    }

    /// The payload of packet `seq`, which is the one after the last. None if it is not there yet.
    pub(super) fn next(&mut self, seq: u32) -> Result<Option<Piece>> {
        let piece = match &mut self.origin {
            Origin::Pattern(pattern) => pattern
                .as_ref()
                .map(|pattern| Ok(Piece { payload: pattern.payload(seq).to_vec(), last: false })),
            Origin::Stored(reader) => Some(read_piece(reader, self.payload_bytes)),
            Origin::Pipe(pieces) => pieces.try_recv().ok(),
        };
        piece.transpose().map_err(|cause| Error::file(&self.name, cause))
    }
}

fn read_piece(reader: &mut impl BufRead, payload_bytes: usize) -> io::Result<Piece> {
    let mut payload = Vec::with_capacity(payload_bytes);
    reader.by_ref().take(payload_bytes as u64).read_to_end(&mut payload)?;
    Ok(Piece { payload, last: reader.fill_buf()?.is_empty() })
}
