//! Cancellation on the stream, for terminals that send whenever they like.
//!
//! ```text
//!           ┌──────── pass 1 ────────┐   ┌──────── pass 2 ────────┐
//! stream ── search, decode, subtract ─── search, decode, subtract ─── … ── frames, in order
//! ```
//!
//! A pass takes frames oldest first, so most of what overlaps a frame from before is gone when its
//! turn comes. Each later pass follows about a frame behind on the same samples. It searches where
//! the one before has subtracted something, and tries again what failed if it has become cleaner.
//!
//! This module only decides which frame is cut when. The receiver's own stages decode it, on any
//! thread, and [`Cancellation::last_stage`] follows them. What a frame is cut from depends on the stream alone,
//! never on when a result comes back.

mod ledger;
mod pass;
mod rebuilder;
mod replica;
mod rescan;
mod retry;
mod rules;

pub use rules::Settings;

use super::FrameSync;
use crate::dsp::vector;
use crate::waveform::stage::{AnyStage, AnyValue, Value};
use crate::waveform::{Samples, Waveform};
use ledger::Ledger;
use pass::{Pass, Turn};
use rebuilder::Rebuilder;
use rescan::Rescan;
use retry::Retry;
use rules::{Rules, STREAM_END, STREAM_START};
use std::collections::VecDeque;
use std::sync::Arc;

/// Stands between a [`FrameSync`], which holds the stream and makes the first search, and the
/// stages. Frames go out by [`Self::cut`], come back by [`Self::take_back`] in the same order, and
/// leave by [`Self::release`].
pub struct Cancellation {
    waveform: Arc<dyn Waveform>,
    rules: Rules,
    passes: Vec<Pass>,
    /// One for each pass but the first.
    rescans: Vec<Rescan>,
    /// The pass of each frame that is with the stages.
    out: VecDeque<usize>,
    ledger: Ledger,
    /// No pass has any more business with the samples before this one.
    settled_to: i64,
}

impl Cancellation {
    /// None if the waveform's frames cannot be told apart where they overlap.
    pub fn new(settings: Settings, waveform: Arc<dyn Waveform>) -> Option<Self> {
        waveform.overlap_search()?;
        let rules = Rules::new(settings, waveform.layout());
        Some(Self {
            rules,
            passes: Vec::new(),
            rescans: (1..settings.passes)
                .filter_map(|_| waveform.overlap_search())
                .map(Rescan::new)
                .collect(),
            out: VecDeque::new(),
            ledger: Ledger::new(rules),
            settled_to: STREAM_START,
            waveform,
        })
    }

    /// What each worker runs behind the receiver's own stages.
    pub fn last_stage(&self) -> AnyStage {
        let mut rebuilder = Rebuilder::new(&*self.waveform);
        AnyStage::on_frame("rebuilding", move |frame| rebuilder.rebuild(frame))
    }

    /// Takes over `sync`, for a first stream.
    pub fn start(&mut self, sync: &mut FrameSync) {
        if let Some(search) = self.waveform.overlap_search() {
            sync.restart_with(search);
        }
        self.restart(sync);
    }

    /// Follows `sync` into a new stream.
    pub fn restart(&mut self, sync: &mut FrameSync) {
        self.passes = (0..=self.rescans.len()).map(|number| Pass::new(number, self.rules)).collect();
        self.rescans.iter_mut().for_each(Rescan::restart);
        self.out.clear();
        self.ledger = Ledger::new(self.rules);
        self.settled_to = STREAM_START;
        sync.keep_from(STREAM_START);
    }

    /// Does all that the samples and results so far allow, short of cutting a frame.
    pub fn advance(&mut self, sync: &mut FrameSync) {
        let mut ready_to = if sync.has_ended() { STREAM_END } else { sync.history_end() };
        for number in 0..self.passes.len() {
            let pass = &mut self.passes[number];
            let searched_to = match number.checked_sub(1) {
                Some(before) => self.rescans[before].run(sync, ready_to, |start| pass.add_start(start)),
                None => {
                    sync.take_starts().for_each(|found| pass.add_start(found.start_sample));
                    if sync.has_ended() { STREAM_END } else { sync.searched_to() }
                }
            };
            pass.move_on(ready_to, searched_to);
            while let Some((attempt, value)) = self.passes[number].next_result() {
                self.apply(number, &value, sync);
                self.ledger.add(attempt, value);
            }
            ready_to = self.passes[number].finished_to();
        }
        self.settled_to = ready_to;
        sync.keep_from(ready_to);
    }

    /// Subtracts what pass `number` has decoded, and tells the next pass what is left to do.
    fn apply(&mut self, number: usize, value: &AnyValue, sync: &mut FrameSync) {
        let frame = value.frame();
        let extent = self.rules.extent(frame.start_sample);
        if !frame.rebuilt.is_empty() {
            let (skipped, stream) = sync.held_mut(extent.clone());
            vector::add_scaled(stream, &frame.rebuilt[skipped..], (-frame.gain.recip()).into());
        }
        let Some(next) = self.passes.get_mut(number + 1) else { return };
        if !frame.rebuilt.is_empty() {
            self.rescans[number].note_change(extent);
        }
        if let Some(retry) = Retry::of(frame) {
            next.add_retry(retry);
        }
    }

    /// The next frame for the stages, if one is due.
    pub fn cut(&mut self, sync: &mut FrameSync) -> Option<Samples> {
        loop {
            self.advance(sync);
            let mut turns = self.passes.iter_mut().enumerate().rev();
            let (number, turn) = turns.find_map(|(number, pass)| Some((number, pass.next_turn(sync)?)))?;
            match turn {
                Turn::Decode(start_sample, sight) => {
                    let mut samples = sync.cut_at(start_sample);
                    let is_echo = self.ledger.rule_out(sight, samples.frame_mut());
                    self.passes[number].begin(start_sample, is_echo);
                    self.out.push_back(number);
                    return Some(samples);
                }
                Turn::HandOn(retry) => {
                    if let Some(next) = self.passes.get_mut(number + 1) {
                        next.add_retry(retry);
                    }
                }
                Turn::Drop => {}
            }
        }
    }

    /// Takes the oldest frame that is out, once the stages and [`Self::last_stage`] have had it.
    pub fn take_back(&mut self, value: AnyValue) {
        if let Some(number) = self.out.pop_front() {
            self.passes[number].end(value);
        }
    }

    /// The next frame in the order of the stream, once no pass can add an earlier one.
    pub fn release(&mut self) -> Option<AnyValue> {
        self.ledger.release(self.settled_to)
    }

    /// How many frames are with the stages.
    pub fn frames_out(&self) -> usize {
        self.out.len()
    }

    /// Whether more samples would only pile up, since the stages are behind.
    pub fn awaits_results(&self, sync: &FrameSync) -> bool {
        let held_samples = sync.history_end() - self.settled_to;
        let is_full = held_samples > self.rules.most_held_samples(self.out.len());
        !self.out.is_empty() && (is_full || self.passes.iter().any(Pass::has_whole_frame))
    }

    /// Whether every frame so far has been released.
    pub fn is_idle(&self) -> bool {
        self.passes.iter().all(Pass::is_idle) && self.ledger.is_empty()
    }
}
