//! A message as a datagram: a header, a JSON body, and HMAC-SHA-256 over both.
//!
//! A session's number is new each time, and its messages are counted in each direction. Both lie
//! under the authentication code, so a copy of a datagram is of no use, then or later.

use super::message::Message;
use crate::{Error, Result};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use std::io::Read;
use std::path::Path;

const MAGIC: [u8; 5] = *b"tutti";
pub const VERSION: u8 = 1;
const CODE_BYTES: usize = 32;
/// One Ethernet frame over IPv6.
pub const MAX_DATAGRAM_BYTES: usize = 1452;
const MIN_KEY_BYTES: usize = 16;
const MAX_KEY_BYTES: usize = 4096;

/// The secret that both ends share.
#[derive(Clone)]
pub struct Key {
    code: Hmac<Sha256>,
    is_secret: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    /// Zero in a hello.
    pub session: u64,
    pub count: u64,
    pub message: Message,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("it is not of tutti's control protocol")]
    Foreign,
    #[error("it has protocol version {0}, and this release speaks version {VERSION}")]
    Version(u8),
    #[error("it was made with another key; both ends need the same --key-file")]
    Key,
    #[error("its contents cannot be read")]
    Contents,
}

impl Key {
    /// The empty key, which guards against accidents only.
    pub fn none() -> Self {
        Self::new(&[])
    }

    pub(super) fn new(bytes: &[u8]) -> Self {
        let code = Hmac::new_from_slice(bytes).expect("HMAC takes a key of any length");
        Self { code, is_secret: !bytes.is_empty() }
    }

    /// The file's bytes, without the white space around them that an editor may add.
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MAX_KEY_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|cause| Error::file(path, cause))?;
        if bytes.trim_ascii().len() < MIN_KEY_BYTES || bytes.len() > MAX_KEY_BYTES {
            let advice = "make one with `head -c 32 /dev/urandom | base64 > lab.key`";
            let problem = format!("a key has {MIN_KEY_BYTES} to {MAX_KEY_BYTES} bytes; {advice}");
            return Err(Error::file(path, problem));
        }
        Ok(Self::new(bytes.trim_ascii()))
    }

    pub(super) fn is_secret(&self) -> bool {
        self.is_secret
    }

    pub(super) fn seal(&self, envelope: &Envelope) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.push(VERSION);
        bytes.extend(envelope.session.to_be_bytes());
        bytes.extend(envelope.count.to_be_bytes());
        serde_json::to_writer(&mut bytes, &envelope.message).expect("every map has text for its keys");
        self.sign(bytes)
    }

    /// `bytes` with their authentication code behind them.
    pub(super) fn sign(&self, mut bytes: Vec<u8>) -> Vec<u8> {
        bytes.extend(self.code.clone().chain_update(&bytes).finalize().into_bytes());
        bytes
    }

    /// The body is not looked at before the code has been checked.
    pub(super) fn open(&self, datagram: &[u8]) -> std::result::Result<Envelope, Rejection> {
        let sized = Some(datagram).filter(|bytes| bytes.len() <= MAX_DATAGRAM_BYTES);
        let (signed, code) =
            sized.and_then(<[u8]>::split_last_chunk::<CODE_BYTES>).ok_or(Rejection::Foreign)?;
        let (&version, rest) =
            signed.strip_prefix(&MAGIC).and_then(<[u8]>::split_first).ok_or(Rejection::Foreign)?;
        if version != VERSION {
            return Err(Rejection::Version(version));
        }
        self.code.clone().chain_update(signed).verify_slice(code).map_err(|_| Rejection::Key)?;
        let (session, rest) = rest.split_first_chunk().ok_or(Rejection::Contents)?;
        let (count, body) = rest.split_first_chunk().ok_or(Rejection::Contents)?;
        let message = serde_json::from_slice(body).ok().filter(Message::is_in_range);
        Ok(Envelope {
            session: u64::from_be_bytes(*session),
            count: u64::from_be_bytes(*count),
            message: message.ok_or(Rejection::Contents)?,
        })
    }
}

/// One end's counts of a session's messages.
#[derive(Clone, Copy, Debug)]
pub struct Session {
    number: u64,
    sent: u64,
    received: u64,
}

impl Session {
    pub fn new(number: u64) -> Self {
        Self { number, sent: 0, received: 0 }
    }

    pub fn wrap(&mut self, message: Message) -> Envelope {
        self.sent += 1;
        Envelope { session: self.number, count: self.sent, message }
    }

    /// Whether `envelope` is of this session, and newer than all that it has taken.
    pub fn take(&mut self, envelope: &Envelope) -> bool {
        let is_new = envelope.session == self.number && envelope.count > self.received;
        if is_new {
            self.received = envelope.count;
        }
        is_new
    }
}
