//! One transfer, put together from its packets in any order.

use super::seq_set::SeqSet;
use super::store::Store;
use super::{Event, MAX_ZERO_BYTES, Notice};
use crate::Result;
use crate::link::{Header, TransferId};

/// How a packet relates to those that a transfer has.
#[derive(Clone, Copy, PartialEq)]
pub enum Fit {
    /// It lies beyond all of them.
    Ahead,
    /// It would fill a hole.
    Late,
    /// It is one of them.
    Repeat,
    /// It cannot be of this transfer.
    Conflict,
}

pub struct Assembly {
    user: usize,
    payload_bytes: u64,
    identity: Option<TransferId>,
    test_pattern: bool,
    /// The packet at the file's first byte: 0, except behind a jump.
    first_seq: u64,
    store: Store,
    seqs: SeqSet,
    /// The number and the length of the last packet, once it has come.
    last: Option<(u64, usize)>,
    has_short_packet: bool,
    /// What is missing below this packet has been reported.
    reported_seq: u64,
    doubted: bool,
}

impl Assembly {
    /// An empty transfer of the kind of `header`.
    pub fn new(user: usize, payload_bytes: u64, header: Header, first_seq: u64, store: Store) -> Self {
        Self {
            user,
            payload_bytes,
            identity: header.transfer,
            test_pattern: header.test_pattern,
            first_seq,
            store,
            seqs: SeqSet::default(),
            last: None,
            has_short_packet: false,
            reported_seq: first_seq,
            doubted: false,
        }
    }

    /// Whether the packet is of this kind, and has a place within the limit on zeros.
    pub fn reaches(&self, header: Header) -> bool {
        let Some(place) = u64::from(header.seq).checked_sub(self.first_seq) else { return false };
        let zero_bytes = place.saturating_sub(self.seqs.count()) * self.payload_bytes;
        header.transfer == self.identity
            && header.test_pattern == self.test_pattern
            && zero_bytes <= MAX_ZERO_BYTES
    }

    /// Whether a packet that fits could still be of another transfer with other bytes.
    pub fn is_ambiguous(&self) -> bool {
        self.identity.is_none() && !self.test_pattern
    }

    pub fn fit(&mut self, header: Header, payload: &[u8]) -> Fit {
        let seq = u64::from(header.seq);
        let ends_alike = match self.last {
            Some((last, length)) if header.last => seq == last && payload.len() == length,
            Some((last, _)) => seq < last,
            None => !header.last || seq >= self.seqs.end(),
        };
        if !ends_alike || !self.reaches(header) {
            Fit::Conflict
        } else if seq >= self.seqs.end() {
            Fit::Ahead
        } else if !self.seqs.contains(seq) {
            Fit::Late
        } else if self.store.holds(self.offset(seq), payload) {
            Fit::Repeat
        } else {
            Fit::Conflict
        }
    }

    /// Writes a packet that is [`Fit::Ahead`] or [`Fit::Late`].
    pub fn write(&mut self, header: Header, payload: &[u8], notices: &mut Vec<Notice>) -> Result<()> {
        let seq = u64::from(header.seq);
        let bytes = payload.len() as u64;
        self.store.write(self.offset(seq), payload)?;
        if self.is_ambiguous() && self.seqs.count() > 0 && !self.doubted {
            self.doubted = seq != self.seqs.end();
            let event = if self.doubted { Event::Doubtful } else { Event::Unnamed };
            notices.extend((self.doubted || self.seqs.count() == 1).then(|| self.notice(seq, event)));
        }
        if seq < self.reported_seq {
            notices.push(self.notice(seq, Event::Recovered { bytes }));
        }
        if header.last {
            self.last = Some((seq, payload.len()));
        } else if bytes < self.payload_bytes {
            self.has_short_packet = true;
            let event = Event::Short { bytes: self.payload_bytes - bytes };
            notices.push(Notice { offset_bytes: self.offset(seq) + bytes, ..self.notice(seq, event) });
        }
        self.seqs.insert(seq);
        Ok(())
    }

    /// How many packets it lacks; None while its end is unknown.
    pub fn lacking(&self) -> Option<u64> {
        self.last.map(|(last, _)| last + 1 - self.seqs.count())
    }

    pub fn is_whole(&self) -> bool {
        self.lacking() == Some(0) && !self.has_short_packet
    }

    /// Reports the holes that at least `age` packet numbers lie behind, each once.
    pub fn report_holes(&mut self, age: u64, notices: &mut Vec<Notice>) {
        let overdue = self.seqs.holes(self.reported_seq).take_while(|hole| hole.end + age <= self.seqs.end());
        for hole in overdue {
            let packets = hole.end - hole.start;
            notices.push(
                self.notice(hole.start, Event::Missing { packets, bytes: packets * self.payload_bytes }),
            );
            self.reported_seq = hole.end;
        }
    }

    /// Reports all that is still missing, for good.
    pub fn close(&mut self, notices: &mut Vec<Notice>) {
        self.report_holes(0, notices);
        if self.last.is_none() {
            notices.push(self.notice(self.seqs.end(), Event::EndMissing));
        }
    }

    pub fn rest(&mut self) {
        self.store.rest();
    }

    pub fn notice(&self, seq: u64, event: Event) -> Notice {
        let path = self.store.path().map(ToOwned::to_owned);
        Notice { user: self.user, path, seq, offset_bytes: self.offset(seq), event }
    }

    fn offset(&self, seq: u64) -> u64 {
        (seq - self.first_seq) * self.payload_bytes
    }
}
