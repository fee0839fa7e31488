//! One pass along the stream: which frame is next, and when a result may be subtracted.
//!
//! Results come back at any time, yet a frame must be cut from the same samples on every run. So a
//! frame waits for the results that it is to see, and a result waits for the frames, and the
//! search, that are not to see it.

use super::retry::Retry;
use super::rules::{Rules, STREAM_START};
use crate::waveform::FrameSync;
use crate::waveform::stage::{AnyValue, Value};
use std::collections::VecDeque;

/// A pass stops decoding while this many of its latest frames have held no user, so that another
/// system's chirps cost little more than one frame in each frame's time.
const MAX_MISSES: usize = 6;
/// "Latest" is this many frame lengths.
const MISS_MEMORY_FRAMES: i64 = 4;

/// One frame's trip through the stages. Later ones compare as greater.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attempt {
    pub pass: usize,
    pub index: usize,
}

/// What becomes of the oldest start that a pass holds.
pub enum Turn {
    /// Cut it at this sample. It sees the results of the attempts before this one.
    Decode(i64, Attempt),
    /// It is no cleaner than when it failed.
    HandOn(Retry),
    /// There have been too many misses.
    Drop,
}

struct Job {
    index: usize,
    start_sample: i64,
    /// It lies where a frame was subtracted, whose remains may be all that the search saw.
    is_echo: bool,
    result: Option<AnyValue>,
}

/// The oldest start, whether newly found or failed before.
#[derive(Clone, Copy)]
struct Candidate {
    start_sample: i64,
    is_found: bool,
    is_retry: bool,
    /// The first of this pass's attempts whose result it does not see.
    first_unseen: usize,
}

pub struct Pass {
    number: usize,
    rules: Rules,
    /// Both in the order of the stream.
    starts: VecDeque<i64>,
    retries: VecDeque<Retry>,
    /// Cut, and not subtracted yet.
    jobs: VecDeque<Job>,
    next_index: usize,
    last_start_sample: i64,
    /// Where frames held no user.
    misses: VecDeque<i64>,
    /// The passes before this one have finished with the samples before this one.
    ready_to: i64,
    /// No frame that begins before this sample, margin included, is still to be found.
    known_to: i64,
}

impl Pass {
    pub fn new(number: usize, rules: Rules) -> Self {
        Self {
            number,
            rules,
            starts: VecDeque::new(),
            retries: VecDeque::new(),
            jobs: VecDeque::new(),
            next_index: 0,
            last_start_sample: STREAM_START,
            misses: VecDeque::new(),
            ready_to: STREAM_START,
            known_to: STREAM_START,
        }
    }

    pub fn add_start(&mut self, start_sample: i64) {
        self.starts.insert(self.starts.partition_point(|&other| other < start_sample), start_sample);
    }

    pub fn add_retry(&mut self, retry: Retry) {
        let place = self.retries.partition_point(|other| other.start_sample < retry.start_sample);
        self.retries.insert(place, retry);
    }

    /// Takes how far the passes before it, and its own search, have come.
    pub fn move_on(&mut self, ready_to: i64, searched_to: i64) {
        self.ready_to = ready_to;
        self.known_to = ready_to.min(searched_to - self.rules.margin_samples);
    }

    /// This pass will neither read nor change the samples before this one again.
    pub fn finished_to(&self) -> i64 {
        let waiting = self.candidate().map(|candidate| candidate.start_sample);
        let starts = self.jobs.iter().map(|job| job.start_sample).chain(waiting);
        starts.map(|start| self.rules.extent(start).start).fold(self.known_to, i64::min)
    }

    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty() && self.candidate().is_none()
    }

    /// Whether a frame waits whose samples are all there.
    pub fn has_whole_frame(&self) -> bool {
        self.whole_candidate().is_some_and(|candidate| !self.awaits_samples_for(candidate))
    }

    fn candidate(&self) -> Option<Candidate> {
        let found = self.starts.front().copied();
        let failed = self.retries.front().map(|retry| retry.start_sample);
        let start_sample = found.into_iter().chain(failed).min()?;
        let is_here = |other: i64| other - start_sample <= self.rules.margin_samples;
        let is_retry = failed.is_some_and(is_here);

        // A retry is worth most behind all its neighbours, and near frames must not both claim a user.
        let sees_all = is_retry || start_sample - self.last_start_sample <= self.rules.near_samples;
        let beside = if sees_all { 0 } else { self.rules.settings.frames_at_once - 1 };
        let first_unseen = self.next_index.saturating_sub(beside);
        Some(Candidate { start_sample, is_found: found.is_some_and(is_here), is_retry, first_unseen })
    }

    fn whole_candidate(&self) -> Option<Candidate> {
        // A start that is found again may move by a margin.
        let reach = |candidate: &Candidate| candidate.start_sample + self.rules.margin_samples;
        self.candidate().filter(|candidate| {
            reach(candidate) < self.known_to && self.rules.extent(reach(candidate)).end <= self.ready_to
        })
    }

    fn overlaps(&self, job: &Job, candidate: Candidate) -> bool {
        self.rules.extent(candidate.start_sample).start < self.rules.extent(job.start_sample).end
    }

    /// The jobs that must be subtracted before `candidate` is cut.
    fn jobs_before(&self, candidate: Candidate) -> impl Iterator<Item = &Job> {
        self.jobs
            .iter()
            .filter(move |job| job.index < candidate.first_unseen && self.overlaps(job, candidate))
    }

    /// Whether `candidate` waits for the search to pass a frame that it is to see subtracted.
    fn awaits_samples_for(&self, candidate: Candidate) -> bool {
        self.jobs_before(candidate).any(|job| self.known_to < self.rules.extent(job.start_sample).end)
    }

    /// Decides on the oldest start, if that can be done yet.
    pub fn next_turn(&mut self, sync: &FrameSync) -> Option<Turn> {
        let candidate = self.whole_candidate()?;
        if self.jobs_before(candidate).next().is_some() {
            return None;
        }
        let is_affordable = candidate.is_retry || self.can_afford(candidate.start_sample)?;
        let found = self.starts.pop_front_if(|_| candidate.is_found);
        let retry = self.retries.pop_front_if(|_| candidate.is_retry);
        let sight = Attempt { pass: self.number, index: candidate.first_unseen };
        Some(match retry {
            Some(retry) if !retry.has_become_cleaner(sync, &self.rules) => Turn::HandOn(retry),
            _ if is_affordable => Turn::Decode(found.unwrap_or(candidate.start_sample), sight),
            _ => Turn::Drop,
        })
    }

    /// None while that depends on results that are not back.
    fn can_afford(&mut self, start_sample: i64) -> Option<bool> {
        let since = start_sample - MISS_MEMORY_FRAMES * self.rules.frame_samples;
        self.misses.retain(|&miss| miss > since);
        let may_miss = |job: &&Job| job.result.is_none() && !job.is_echo && job.start_sample > since;
        let most_misses = self.misses.len() + self.jobs.iter().filter(may_miss).count();
        let is_affordable = most_misses < MAX_MISSES;
        (is_affordable || self.misses.len() >= MAX_MISSES).then_some(is_affordable)
    }

    /// Notes that a frame has gone to the stages.
    pub fn begin(&mut self, start_sample: i64, is_echo: bool) {
        self.jobs.push_back(Job { index: self.next_index, start_sample, is_echo, result: None });
        self.next_index += 1;
        self.last_start_sample = start_sample;
    }

    /// Takes back the oldest frame that is with the stages.
    pub fn end(&mut self, value: AnyValue) {
        let Some(job) = self.jobs.iter_mut().find(|job| job.result.is_none()) else { return };
        if !job.is_echo && value.frame().users.iter().all(|user| !user.present) {
            self.misses.push_back(job.start_sample);
        }
        job.result = Some(value);
    }

    /// The oldest result, if it is back and its subtraction can no longer reach what must not see it.
    pub fn next_result(&mut self) -> Option<(Attempt, AnyValue)> {
        let job = self.jobs.front()?;
        let is_passed = self.known_to >= self.rules.extent(job.start_sample).end;
        let is_beside = |next: Candidate| job.index >= next.first_unseen && self.overlaps(job, next);
        let changes_nothing = job.result.as_ref()?.frame().rebuilt.is_empty();
        if !changes_nothing && (!is_passed || self.candidate().is_some_and(is_beside)) {
            return None;
        }
        let job = self.jobs.pop_front()?;
        Some((Attempt { pass: self.number, index: job.index }, job.result?))
    }
}
