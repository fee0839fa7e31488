//! Counts one user's lost packets from the headers of those that came.

use super::REORDER_PACKETS;
use super::seq_set::SeqSet;
use crate::link::{Header, TransferId};

/// Packets of older transfers count as those of new ones.
const MAX_TRANSFERS: usize = 4;

#[derive(Clone)]
struct Heard {
    identity: Option<TransferId>,
    seqs: SeqSet,
    has_last: bool,
}

impl Heard {
    fn lost(&self) -> u64 {
        self.seqs.end() - self.seqs.start() - self.seqs.count()
    }

    /// Without an identity, a new transfer shows by its numbers alone.
    fn may_have(&self, header: Header) -> bool {
        let seq = u64::from(header.seq);
        let is_past_the_end = self.has_last && (seq == 0 || seq >= self.seqs.end());
        let falls_far = seq + REORDER_PACKETS < self.seqs.end() && !self.is_late(seq);
        self.identity == header.transfer && (self.identity.is_some() || !(is_past_the_end || falls_far))
    }

    fn is_late(&self, seq: u64) -> bool {
        seq > self.seqs.start() && !self.seqs.contains(seq)
    }
}

#[derive(Clone, Default)]
pub struct Losses {
    /// The one heard last comes last.
    recent: Vec<Heard>,
    lost_earlier: u64,
}

impl Losses {
    pub fn add(&mut self, header: Header) {
        let known = self.recent.iter().rposition(|heard| heard.identity == header.transfer);
        let mut heard = match known.filter(|&place| self.recent[place].may_have(header)) {
            Some(place) => self.recent.remove(place),
            None => Heard { identity: header.transfer, seqs: SeqSet::default(), has_last: false },
        };
        heard.seqs.insert(header.seq.into());
        heard.has_last |= header.last;
        self.recent.push(heard);
        if self.recent.len() > MAX_TRANSFERS {
            self.lost_earlier += self.recent.remove(0).lost();
        }
    }

    /// The packets that never came and are numbered between two that did.
    pub fn between(&self) -> u64 {
        self.lost_earlier + self.recent.iter().map(Heard::lost).sum::<u64>()
    }

    /// The highest packet of the latest transfer, unless that was marked as its last.
    pub fn open_end(&self) -> Option<u64> {
        self.recent.last().filter(|heard| !heard.has_last).map(|heard| heard.seqs.end() - 1)
    }
}
