//! A set of packet numbers, whose size in memory grows with its holes and not with its members.

use std::collections::BTreeMap;
use std::ops::Range;

#[derive(Clone, Debug, Default)]
pub struct SeqSet {
    /// From the start of each run of members to its end. No two runs touch.
    runs: BTreeMap<u64, u64>,
    count: u64,
}

impl SeqSet {
    pub fn contains(&self, seq: u64) -> bool {
        self.runs.range(..=seq).next_back().is_some_and(|(_, &end)| seq < end)
    }

    pub fn insert(&mut self, seq: u64) {
        if self.contains(seq) {
            return;
        }
        let run_before = self.runs.range(..seq).next_back().filter(|&(_, &end)| end == seq);
        let start = run_before.map_or(seq, |(&start, _)| start);
        let end = self.runs.remove(&(seq + 1)).unwrap_or(seq + 1);
        self.runs.insert(start, end);
        self.count += 1;
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// The lowest member, or 0.
    pub fn start(&self) -> u64 {
        self.runs.first_key_value().map_or(0, |(&start, _)| start)
    }

    /// One past the highest member, or 0.
    pub fn end(&self) -> u64 {
        self.runs.last_key_value().map_or(0, |(_, &end)| end)
    }

    /// The runs of numbers from `from` on that are absent and lie below some member, in order.
    pub fn holes(&self, from: u64) -> impl Iterator<Item = Range<u64>> {
        let run_before = self.runs.range(..from).next_back();
        let mut position = run_before.map_or(from, |(_, &end)| end.max(from));
        let holes =
            self.runs.range(from..).map(move |(&start, &end)| std::mem::replace(&mut position, end)..start);
        holes.filter(|hole| !hole.is_empty())
    }
}
