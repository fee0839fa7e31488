//! Frame sync: runs a waveform's search along the stream and cuts out the frames that it finds.
//!
//! The search never pauses and every frame is acquired afresh, so a false alarm, garbage or lost
//! samples cost only the frames that they touch.

use crate::channel::Truth;
use crate::dsp::{Complex32, ZERO, vector};
use crate::pool::Pool;
use crate::waveform::front_end::Hit;
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, Hints, Knowledge, Layout, Samples, UserFrame};
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

/// Where a frame starts.
#[derive(Clone, Copy, Debug, Default)]
pub struct FrameStart {
    pub start_sample: i64,
    /// See [`Frame::only_user`].
    pub only_user: Option<usize>,
    pub coarse_cfo_cycles: Option<f64>,
}

/// Looks for frames in overlapping windows, which lie at fixed places in the stream. The stream
/// seems to have zeros before and after it.
pub trait FrameSearch: Send {
    fn window_samples(&self) -> usize;

    /// From one window's start to the next.
    fn hop_samples(&self) -> usize;

    /// How far before a window's start a frame that is reported with it may begin.
    fn lookback_samples(&self) -> usize;

    /// Looks at `window`, which begins at `start_sample`, and appends any frames now certain.
    fn scan(&mut self, start_sample: i64, window: &[Complex32], found: &mut Vec<FrameStart>);

    /// Forgets everything, for a new stream.
    fn restart(&mut self);
}

/// The simulator's line to a receiver that is told things: each frame's place in the stream and
/// its truth, sent ahead of its samples.
pub type Truths = crossbeam_channel::Receiver<(i64, Arc<Truth>)>;

/// How frames are located.
pub enum Timing {
    Searched(Box<dyn FrameSearch>),
    /// With `each_user`, every active user gets a frame of its own, cut where it arrives.
    Told {
        truths: Truths,
        known: Knowledge,
        each_user: bool,
    },
}

pub struct FrameSync {
    timing: Timing,
    frame_samples: usize,
    margin_samples: usize,
    coded_bits: usize,
    users: usize,
    frames: Pool<Frame>,
    /// Whether the stages are to keep every symbol, and their filters' trajectories.
    pub detailed: bool,
    /// For the frames that are cut from now on.
    pub effort: Effort,
    history: Vec<Complex32>,
    history_start: i64,
    next_window: i64,
    found: Vec<FrameStart>,
    /// In the order found.
    waiting: VecDeque<(FrameStart, Option<Arc<Truth>>)>,
    gaps: VecDeque<i64>,
    hits: Vec<Hit>,
    /// The samples from here on are wanted by somebody else.
    kept_from: i64,
    ended: bool,
}

impl FrameSync {
    pub fn new(timing: Timing, layout: &Layout, users: usize) -> Self {
        let mut sync = Self {
            timing,
            frame_samples: layout.frame_samples,
            margin_samples: layout.margin_samples,
            coded_bits: layout.codec.coded_bits(),
            users,
            frames: Pool::default(),
            detailed: false,
            effort: Effort::Full,
            history: Vec::new(),
            history_start: 0,
            next_window: 0,
            found: Vec::new(),
            waiting: VecDeque::new(),
            gaps: VecDeque::new(),
            hits: Vec::new(),
            kept_from: i64::MAX,
            ended: false,
        };
        sync.restart();
        sync
    }

    /// Starts a new stream.
    pub fn restart(&mut self) {
        self.history.clear();
        if let Timing::Searched(search) = &mut self.timing {
            search.restart();
            self.history.resize(search.window_samples() - search.hop_samples(), ZERO);
        }
        self.history_start = -(self.history.len() as i64);
        self.next_window = self.history_start;
        self.waiting.clear();
        self.gaps.clear();
        self.hits.clear();
        self.ended = false;
    }

    /// Notes a break in the stream just before `sample`.
    pub fn mark_gap(&mut self, sample: i64) {
        self.gaps.push_back(sample);
    }

    /// Notes what the front end has removed, before the samples that it concerns are pushed.
    pub fn mark_hits(&mut self, hits: &[Hit]) {
        self.hits.extend_from_slice(hits);
    }

    /// Takes more of the stream. Call [`Self::cut`] until it returns None before the next.
    pub fn push(&mut self, samples: &[Complex32]) {
        self.forget();
        let start = self.history_end();
        let seam = self.seam_samples().min(samples.len());
        vector::append(&mut self.history, &samples[..seam]);
        self.search_history();
        // The other windows lie within `samples`, of which only what a frame may need is copied.
        self.search(samples, start);
        let unneeded = ((self.first_needed() - start).max(0) as usize).clamp(seam, samples.len());
        if unneeded > seam {
            self.history.clear();
            self.history_start = start + unneeded as i64;
        }
        vector::append(&mut self.history, &samples[unneeded..]);
    }

    /// Ends the stream; the frames that remain are cut with zeros for what is missing.
    pub fn finish(&mut self) {
        if let Timing::Searched(search) = &self.timing {
            let flush = search.window_samples() + search.hop_samples() + search.lookback_samples();
            self.history.resize(self.history.len() + flush, ZERO);
        }
        self.search_history();
        self.ended = true;
    }

    pub(super) fn history_end(&self) -> i64 {
        self.history_start + self.history.len() as i64
    }

    /// How much more it takes to complete every window that begins in the history.
    fn seam_samples(&self) -> usize {
        let Timing::Searched(search) = &self.timing else { return 0 };
        let begun = (self.history_end() - self.next_window - 1).max(0) as usize;
        search.window_samples() - begun % search.hop_samples() - 1
    }

    fn search_history(&mut self) {
        let history = std::mem::take(&mut self.history);
        self.search(&history, self.history_start);
        self.history = history;
    }

    /// Goes on through `samples`, which begin at `start`, as far as they hold whole windows.
    fn search(&mut self, samples: &[Complex32], start: i64) {
        let end = start + samples.len() as i64;
        match &mut self.timing {
            Timing::Searched(search) => {
                let ahead = |from: i64| samples.get(usize::try_from(from - start).ok()?..);
                while let Some(window) =
                    ahead(self.next_window).and_then(|rest| rest.get(..search.window_samples()))
                {
                    search.scan(self.next_window, window, &mut self.found);
                    self.next_window += search.hop_samples() as i64;
                    self.waiting.extend(self.found.drain(..).map(|frame_start| (frame_start, None)));
                }
            }
            Timing::Told { truths, each_user, .. } => {
                for (start, truth) in truths.try_iter() {
                    let told = |start_sample, only_user| {
                        (FrameStart { start_sample, only_user, coarse_cfo_cycles: None }, Some(truth.clone()))
                    };
                    let own =
                        |user| Some(told(start + truth.delay_samples(user)?.round() as i64, Some(user)));
                    if *each_user {
                        self.waiting.extend((0..self.users).filter_map(own));
                    } else {
                        self.waiting.push_back(told(start, None));
                    }
                }
                self.next_window = end;
            }
        }
    }

    /// Every frame that starts before this sample has been found.
    pub(super) fn searched_to(&self) -> i64 {
        let lookback = match &self.timing {
            Timing::Searched(search) => search.lookback_samples(),
            Timing::Told { .. } => 0,
        };
        self.next_window - lookback as i64
    }

    /// No frame can need the samples before this one.
    fn first_needed(&self) -> i64 {
        let starts = self.waiting.iter().map(|(frame_start, _)| frame_start.start_sample);
        (starts.fold(self.searched_to(), i64::min) - self.margin_samples as i64).min(self.kept_from)
    }

    /// Drops the samples that no frame can need, once they are worth the move.
    fn forget(&mut self) {
        let needed = self.first_needed();
        self.gaps.retain(|&gap| gap >= needed);
        self.hits.retain(|hit| hit.samples.end > needed);
        let spent = (needed - self.history_start).max(0) as usize;
        if 2 * spent >= self.history.len() {
            self.history.drain(..spent);
            self.history_start += spent as i64;
        }
    }

    /// Whether [`Self::cut`] has a frame to give.
    pub fn has_frame(&self) -> bool {
        let reach = (self.frame_samples + self.margin_samples) as i64;
        self.waiting
            .front()
            .is_some_and(|(next, _)| self.ended || next.start_sample + reach <= self.history_end())
    }

    /// How many of the frames that were cut have not been dropped yet.
    pub fn frames_in_use(&self) -> usize {
        self.frames.in_use()
    }

    /// The next frame, if all of it has arrived.
    pub fn cut(&mut self) -> Option<Samples> {
        let ready = self.has_frame();
        let (frame_start, truth) = self.waiting.pop_front_if(|_| ready)?;
        Some(self.cut_frame(frame_start, truth))
    }

    fn cut_frame(&mut self, frame_start: FrameStart, truth: Option<Arc<Truth>>) -> Samples {
        let mut pooled = self.frames.take();
        let frame = &mut *pooled;
        let FrameStart { start_sample, only_user, coarse_cfo_cycles } = frame_start;
        let len = self.frame_samples + 2 * self.margin_samples;
        let offset = start_sample - self.margin_samples as i64 - self.history_start;
        let inside = |index: i64| index.clamp(0, self.history.len() as i64) as usize;
        let part = |from: i64, len: usize| &self.history[inside(from)..inside(from + len as i64)];
        let power = vector::energy(part(offset + self.margin_samples as i64, self.frame_samples))
            / self.frame_samples as f32;
        let gain = if power.is_normal() { power.sqrt().recip() } else { 1.0 };

        frame.samples.resize(len, ZERO);
        let (before, rest) = frame.samples.split_at_mut((-offset).clamp(0, len as i64) as usize);
        let (heard, after) = rest.split_at_mut(part(offset, len).len());
        vector::scale_from(heard, part(offset, len), gain);
        before.fill(ZERO);
        after.fill(ZERO);

        frame.start_sample = start_sample;
        frame.margin_samples = self.margin_samples;
        frame.gain = gain;
        frame.only_user = only_user;
        frame.coarse_cfo_cycles = coarse_cfo_cycles;
        frame.coded_bits = self.coded_bits;
        frame.effort = self.effort;
        frame.taps.clear();
        frame.spans_gap =
            self.gaps.iter().any(|gap| (1..self.frame_samples as i64).contains(&(gap - start_sample)));
        frame.hits.cut_from(&self.hits, start_sample - self.margin_samples as i64, len);
        frame.hints = match (&self.timing, truth) {
            (&Timing::Told { known, .. }, Some(truth)) => {
                let late_samples =
                    only_user.and_then(|user| truth.delay_samples(user)).map_or(0.0, f64::round);
                Some(Hints { truth, known, gain, late_samples })
            }
            _ => None,
        };
        frame.users.resize_with(self.users, UserFrame::default);
        frame.users.iter_mut().for_each(|user| user.reset(self.detailed));
        frame.rebuilt.clear();
        Samples(pooled)
    }
}

/// For [`super::cancellation`], which decides by itself what is cut, and changes the stream.
impl FrameSync {
    /// Starts a new stream, with another search.
    pub(super) fn restart_with(&mut self, search: Box<dyn FrameSearch>) {
        self.timing = Timing::Searched(search);
        self.restart();
    }

    pub(super) fn keep_from(&mut self, sample: i64) {
        self.kept_from = sample;
    }

    pub fn has_ended(&self) -> bool {
        self.ended
    }

    /// Hands over the starts that have been found.
    pub(super) fn take_starts(&mut self) -> impl Iterator<Item = FrameStart> {
        self.waiting.drain(..).map(|(frame_start, _)| frame_start)
    }

    pub(super) fn cut_at(&mut self, start_sample: i64) -> Samples {
        self.cut_frame(FrameStart { start_sample, ..FrameStart::default() }, None)
    }

    /// How many of `samples` lie before the stream's start, and those that lie in it.
    pub(super) fn held(&self, samples: Range<i64>) -> (usize, &[Complex32]) {
        let (skipped, indices) = self.locate(samples);
        (skipped, &self.history[indices])
    }

    pub(super) fn held_mut(&mut self, samples: Range<i64>) -> (usize, &mut [Complex32]) {
        let (skipped, indices) = self.locate(samples);
        (skipped, &mut self.history[indices])
    }

    fn locate(&self, samples: Range<i64>) -> (usize, Range<usize>) {
        let index = |sample: i64| (sample - self.history_start).clamp(0, self.history.len() as i64) as usize;
        let skipped = self.history_start.clamp(samples.start, samples.end) - samples.start;
        (skipped as usize, index(samples.start)..index(samples.end))
    }
}
