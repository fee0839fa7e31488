//! What a user must be told about a transfer.

use super::MAX_ZERO_BYTES;
use std::fmt;
use std::path::PathBuf;

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    pub user: usize,
    /// None if transfers are only checked, and not written.
    pub path: Option<PathBuf>,
    /// The first packet concerned.
    pub seq: u64,
    /// Where in the file the bytes concerned begin.
    pub offset_bytes: u64,
    pub event: Event,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// These bytes read as zeros.
    Missing { packets: u64, bytes: u64 },
    /// The last packet never came.
    EndMissing,
    /// A packet before the last was not full, so that these bytes read as zeros.
    Short { bytes: u64 },
    /// A packet that was reported missing has come after all.
    Recovered { bytes: u64 },
    /// The packet lies too far out for any file so far, and begins one of its own.
    Jump,
    /// The user's second or later transfer has begun.
    Another,
    /// A transfer of version 1 has several packets, all in order so far.
    Unnamed,
    /// Packets of version 1 were joined across a hole or out of order.
    Doubtful,
}

impl fmt::Display for Notice {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { user, seq, offset_bytes: offset, .. } = *self;
        let place = self.path.as_ref().map_or(format!("user {user}"), |path| path.display().to_string());
        let zeros = |bytes: u64| format!("bytes {offset} to {} are left as zeros", offset + bytes - 1);
        match self.event {
            Event::Missing { packets: 1, bytes } => {
                write!(out, "{place}: packet {seq} is missing; {}", zeros(bytes))
            }
            Event::Missing { packets, bytes } => {
                write!(out, "{place}: packets {seq} to {} are missing; {}", seq + packets - 1, zeros(bytes))
            }
            Event::EndMissing => {
                write!(out, "{place}: the end is missing, from packet {seq} at byte {offset}")
            }
            Event::Short { bytes } => {
                write!(out, "{place}: packet {seq} is short, though it is not the last; {}", zeros(bytes))
            }
            Event::Recovered { .. } => {
                write!(out, "{place}: packet {seq} came late, and is now in its place")
            }
            Event::Jump => write!(
                out,
                "{place}: seq jumps to {seq}, past the limit of {} GiB of missing packets in one file; \
                 the packets from there on are kept apart, with none of those before",
                MAX_ZERO_BYTES >> 30
            ),
            Event::Another if self.path.is_none() => write!(out, "user {user} has begun another transfer"),
            Event::Another => write!(out, "user {user} has begun another transfer, which goes to {place}"),
            Event::Unnamed => write!(
                out,
                "{place}: air interface version 1 gives transfers no identity; packets in sequence are taken \
                 for one transfer"
            ),
            Event::Doubtful => write!(
                out,
                "{place}: the sequence breaks at packet {seq}, and air interface version 1 cannot tell \
                 whether both sides are of one transfer; the file may mix two"
            ),
        }
    }
}
