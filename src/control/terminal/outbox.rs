//! Selective repeat: a packet is kept until the base station has written it.
//!
//! There is no timeout. A report says which slots have been through the receiver, so a packet is
//! sent again exactly when it is known to be lost, whatever the delay.

use super::content::{Content, Piece};
use crate::control::message::{Receipt, WINDOW_PACKETS};
use crate::link::Header;
use crate::settings::counted;
use crate::{Error, Result};
use std::collections::VecDeque;

/// A message about missing bytes lists this many stretches.
const LISTED_HOLES: usize = 4;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    /// Sent in this slot.
    Open(i64),
    Lost,
    Written,
}

pub struct Outbox {
    pub content: Content,
    /// The number of the first of `window`; all before it are written.
    first_seq: u64,
    window: VecDeque<(Piece, Fate)>,
    has_read_all: bool,
    /// First tries.
    pub packets: u64,
    pub retransmissions: u64,
}

impl Outbox {
    pub fn new(content: Content) -> Self {
        Self {
            content,
            first_seq: 0,
            window: VecDeque::new(),
            has_read_all: false,
            packets: 0,
            retransmissions: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.has_read_all && self.window.is_empty()
    }

    /// Whether it waits for its content, rather than for the base station.
    pub fn is_starved(&self) -> bool {
        self.window.is_empty() && !self.content.can_rewind()
    }

    /// Starts from the first byte, for a base station that has none of them.
    pub fn restart(&mut self, user: usize) -> Result<()> {
        if self.content.can_rewind() {
            self.content.rewind(user)?;
            self.window.clear();
            self.first_seq = 0;
            self.has_read_all = false;
        } else if self.first_seq > 0 {
            // What was acknowledged went to a file that nobody will complete.
            return Err(Error::Run(
                "the base station has started anew, and a pipe cannot be read again".into(),
            ));
        }
        self.window.iter_mut().for_each(|(_, fate)| *fate = Fate::Lost);
        Ok(())
    }

    /// The slots have new numbers, so what is still open is judged with `slot`.
    pub fn reopen(&mut self, slot: i64) {
        let open = self.window.iter_mut().filter(|(_, fate)| matches!(fate, Fate::Open(_)));
        open.for_each(|(_, fate)| *fate = Fate::Open(slot));
    }

    /// The slots' numbers have all become greater by `slots`.
    pub fn shift(&mut self, slots: i64) {
        for (_, fate) in &mut self.window {
            if let Fate::Open(slot) = fate {
                *slot += slots;
            }
        }
    }

    /// The packet for `slot`: the oldest lost one, or else a new one. Its header has no transfer yet.
    pub fn next(&mut self, slot: i64) -> Result<Option<(Header, &[u8])>> {
        let place = match self.window.iter().position(|(_, fate)| *fate == Fate::Lost) {
            Some(place) => {
                self.retransmissions += 1;
                place
            }
            None if self.read_piece()? => self.window.len() - 1,
            None => return Ok(None),
        };
        let (piece, fate) = &mut self.window[place];
        *fate = Fate::Open(slot);
        let seq = (self.first_seq + place as u64) as u32;
        let header =
            Header { seq, test_pattern: self.content.is_pattern(), last: piece.last, transfer: None };
        Ok(Some((header, &piece.payload)))
    }

    fn read_piece(&mut self) -> Result<bool> {
        if self.has_read_all || self.window.len() >= WINDOW_PACKETS {
            return Ok(false);
        }
        let seq = u32::try_from(self.first_seq + self.window.len() as u64).map_err(|_| {
            Error::file(&self.content.name, "needs more than 2^32 packets, the limit of one transfer")
        })?;
        let Some(piece) = self.content.next(seq)? else { return Ok(false) };
        self.has_read_all = piece.last;
        self.window.push_back((piece, Fate::Lost));
        self.packets += 1;
        Ok(true)
    }

    /// Takes a receipt for all slots before `judged`, and tells whether it names a new packet.
    pub fn acknowledge(&mut self, receipt: &Receipt, judged: i64) -> bool {
        let mut is_news = false;
        for (seq, (_, fate)) in (self.first_seq..).zip(&mut self.window) {
            match *fate {
                Fate::Written => {}
                _ if receipt.has(seq) => (*fate, is_news) = (Fate::Written, true),
                Fate::Open(slot) if slot < judged => *fate = Fate::Lost,
                _ => {}
            }
        }
        while self.window.pop_front_if(|(_, fate)| *fate == Fate::Written).is_some() {
            self.first_seq += 1;
        }
        is_news
    }

    /// The stretches of bytes that are not known to be written. The last may have no known end.
    pub fn missing(&self) -> Vec<(u64, Option<u64>)> {
        let mut holes: Vec<(u64, Option<u64>)> = Vec::new();
        let mut add = |start: u64, end: Option<u64>| match holes.last_mut() {
            Some((_, last_end)) if *last_end == Some(start) => *last_end = end,
            _ => holes.push((start, end)),
        };
        let mut start = self.first_seq * self.content.payload_bytes as u64;
        for (piece, fate) in &self.window {
            let end = start + piece.payload.len() as u64;
            if *fate != Fate::Written {
                add(start, Some(end));
            }
            start = end;
        }
        if !self.has_read_all {
            add(start, self.content.total_bytes);
        }
        holes
    }

    /// [`Self::missing`] in words.
    pub fn describe_missing(&self) -> String {
        let holes = self.missing();
        let describe = |&(start, end): &(u64, Option<u64>)| match end {
            Some(end) if end > start => format!("bytes {start} to {}", end - 1),
            Some(_) => "its end".to_owned(),
            None => format!("all from byte {start} on"),
        };
        let mut parts: Vec<_> = holes.iter().take(LISTED_HOLES).map(describe).collect();
        if holes.len() > LISTED_HOLES {
            let from = holes[LISTED_HOLES].0;
            parts.push(format!("{} from byte {from} on", counted(holes.len() - LISTED_HOLES, "more part")));
        }
        format!("{} is not whole; missing: {}", self.content.name.display(), parts.join(", "))
    }
}
