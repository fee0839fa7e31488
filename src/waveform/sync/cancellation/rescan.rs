//! A later pass's search, which looks only where the pass before has changed the stream.

use super::rules::STREAM_START;
use crate::dsp::{Complex32, ZERO};
use crate::waveform::{FrameSearch, FrameStart, FrameSync};
use std::collections::VecDeque;
use std::ops::Range;

pub struct Rescan {
    search: Box<dyn FrameSearch>,
    /// In the order of the stream.
    changes: VecDeque<Range<i64>>,
    next_window: i64,
    /// The end of the changes that are being searched.
    until: i64,
    /// For a window that reaches past an end of the stream.
    padded: Vec<Complex32>,
    found: Vec<FrameStart>,
}

impl Rescan {
    pub fn new(search: Box<dyn FrameSearch>) -> Self {
        Self {
            search,
            changes: VecDeque::new(),
            next_window: STREAM_START,
            until: STREAM_START,
            padded: Vec::new(),
            found: Vec::new(),
        }
    }

    pub fn restart(&mut self) {
        self.changes.clear();
        self.next_window = STREAM_START;
        self.until = STREAM_START;
    }

    pub fn note_change(&mut self, samples: Range<i64>) {
        self.changes.push_back(samples);
    }

    /// Searches as far as `ready_to` allows. Returns the sample before which it will neither look
    /// nor report a start again.
    pub fn run(&mut self, sync: &FrameSync, ready_to: i64, mut report: impl FnMut(i64)) -> i64 {
        let window_samples = self.search.window_samples() as i64;
        let hop_samples = self.search.hop_samples() as i64;
        let lookback_samples = self.search.lookback_samples() as i64;
        // A sync word that begins this much earlier still reaches into a change.
        let lead_samples = window_samples - hop_samples;
        loop {
            if self.next_window >= self.until {
                let Some(change) = self.changes.pop_front() else {
                    return self.next_window.max(ready_to - lead_samples) - lookback_samples;
                };
                if change.start - lead_samples > self.next_window {
                    self.search.restart();
                    self.next_window = change.start - lead_samples;
                }
                self.until = self.until.max(change.end);
            } else if self.next_window + window_samples <= ready_to {
                self.scan(sync);
                self.found.drain(..).for_each(|found| report(found.start_sample));
                self.next_window += hop_samples;
            } else {
                return self.next_window - lookback_samples;
            }
        }
    }

    fn scan(&mut self, sync: &FrameSync) {
        let len = self.search.window_samples();
        let (skipped, mut window) = sync.held(self.next_window..self.next_window + len as i64);
        if window.len() < len {
            self.padded.clear();
            self.padded.resize(len, ZERO);
            self.padded[skipped..][..window.len()].copy_from_slice(window);
            window = &self.padded;
        }
        self.search.scan(self.next_window, window, &mut self.found);
    }
}
