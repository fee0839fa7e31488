//! Undoes steps in the receiver's gain.
//!
//! Power also jumps when a frame, a user or a burst begins or ends. A gain step is the one jump
//! that scales the whole spectrum alike, the noise beside the link's band included.

use super::bands::{self, Analyser, BANDS, Guard, Spectrum};
use super::findings::Findings;
use super::line::{Line, mean_power};
use crate::dsp::{Complex32, to_db, vector};
use std::collections::VecDeque;
use std::ops::RangeInclusive;

/// The steps that are undone, as power ratios: 4.5 to 21 dB. Smaller ones do little harm, and a
/// larger jump is more likely a strong terminal's.
const STEP_RATIOS: RangeInclusive<f32> = 2.8..=126.0;
/// A sync word can stand out from its frame by up to this ratio, so such a step must last longer.
const SMALL_STEP_RATIO: f32 = 6.0;
/// A jump by this ratio between pairs of spans is looked into.
const TRIGGER_RATIO: f32 = 2.5;
/// The spans on each side of a jump whose spectra are compared.
const SIDE_SPANS: i64 = 2;
/// From the span under test: how far ahead a jump is looked for, and then measured.
const SEARCH_SPANS: i64 = 5;
const REACH_SPANS: i64 = SEARCH_SPANS + 2 * SIDE_SPANS;
/// Estimates from one side, or from an eighth of its band, agree within this factor: four standard deviations.
const SCATTER: f32 = 2.2;
/// Where the bands beside the link's have more than this share of the mean power, it shows no signal.
const MAX_GUARD_SHARE: f32 = 0.4;
/// The share of the signal that its symbols' edges put beside its band, in fits and starts.
const SIDELOBE_SHARE: f32 = 0.003;
/// Beside the band, a converter's own noise does not follow the gain. Where frames overlap, the
/// level there must still move by this share of the step in decibels.
const GUARD_EXPONENT: f32 = 0.6;
/// The correction starts afresh rather than leave this range.
const CORRECTIONS: RangeInclusive<f32> = 2.5e-4..=4e3;
const REMEMBERED_RISES: usize = 8;

#[derive(Clone)]
pub struct Leveller {
    frame_samples: i64,
    /// Then a user that comes or goes changes the link's whole band, as a step does.
    frames_overlap: bool,
    guard: Guard,
    analyser: Analyser,
    /// The factor on the samples that have not been measured yet.
    correction: f32,
    next_span: i64,
    /// Where the power rose for another reason, and has not fallen since.
    rises: VecDeque<i64>,
}

/// What lies on each side of a jump.
struct Sides {
    quiet: Spectrum,
    loud: Spectrum,
}

impl Leveller {
    pub fn new(frame_samples: usize, frames_overlap: bool, guard: Guard) -> Self {
        Self {
            frame_samples: frame_samples as i64,
            frames_overlap,
            guard,
            analyser: Analyser::new(),
            correction: 1.0,
            next_span: SIDE_SPANS,
            rises: VecDeque::new(),
        }
    }

    /// Applies the steps so far to samples that are about to be measured.
    pub fn correct(&self, samples: &mut [Complex32]) {
        if self.correction != 1.0 {
            vector::scale(samples, self.correction);
        }
    }

    /// Goes through the measured spans, and returns the first that it may yet change.
    pub fn advance(&mut self, line: &mut Line, findings: &mut Findings) -> i64 {
        let level =
            |line: &Line, first: i64| line.spans(first..first + 2).iter().map(|it| it.power).sum::<f32>();
        while self.next_span + 3 <= line.end_span() {
            let before = level(line, self.next_span - 2);
            let after = level(line, self.next_span + 1);
            if before.max(after) > TRIGGER_RATIO * before.min(after) && before.min(after) > 0.0 {
                if self.next_span + REACH_SPANS > line.end_span() && !line.has_ended {
                    break;
                }
                let jump = locate_jump(line, self.next_span);
                self.consider(line, jump, findings);
                self.next_span = self.next_span.max(jump / line.span_samples + SIDE_SPANS);
            }
            self.next_span += 1;
        }
        if line.has_ended { line.end_span() } else { self.next_span - 1 }
    }

    fn consider(&mut self, line: &mut Line, jump: i64, findings: &mut Findings) {
        let side = SIDE_SPANS * line.span_samples;
        let before = line.samples(jump - side..jump);
        let after = line.samples(jump..jump + side);
        if before.len() + after.len() < 2 * side as usize {
            return;
        }
        let has_risen = mean_power(after) > mean_power(before);
        let (quiet, loud) = if has_risen { (before, after) } else { (after, before) };
        let ends_a_frame = self.frames_overlap && !has_risen && self.ends_a_frame(jump, line.span_samples);
        let ratio = mean_power(loud) / mean_power(quiet);
        let may_be_step =
            !ends_a_frame && STEP_RATIOS.contains(&ratio) && is_steady(quiet) && is_steady(loud);
        let far_loud = if has_risen { jump + side..jump + 2 * side } else { jump - 2 * side..jump - side };
        let lasts =
            ratio > SMALL_STEP_RATIO || is_near(line.power(far_loud), mean_power(loud), SCATTER.sqrt());
        if may_be_step && lasts && self.is_scaled(quiet, loud) {
            let step = side_power(line, jump, side) / side_power(line, jump, -side);
            findings.note_gain_step(to_db(step.into()));
            let correction = self.correction / step.sqrt();
            self.change_correction(
                line,
                jump,
                if CORRECTIONS.contains(&correction) { correction } else { 1.0 },
            );
        } else if has_risen {
            self.rises.truncate(REMEMBERED_RISES - 1);
            self.rises.push_front(jump);
        } else if self.correction != 1.0 && ratio > *STEP_RATIOS.start() && self.is_only_noise(after) {
            // Steps in silence are not seen, so the correction would wander off without this.
            self.change_correction(line, jump, 1.0);
        }
    }

    /// Whether `fall` comes whole frames after a rise, which is then forgotten.
    fn ends_a_frame(&mut self, fall: i64, tolerance: i64) -> bool {
        let frame = self.frame_samples;
        let fits = |&rise: &i64| fall - rise > frame / 2 && (fall - rise + tolerance / 2) % frame < tolerance;
        self.rises.iter().position(fits).and_then(|index| self.rises.remove(index)).is_some()
    }

    /// Whether `loud` has the spectrum of `quiet`, and that is the link's.
    fn is_scaled(&mut self, quiet: &[Complex32], loud: &[Complex32]) -> bool {
        let sides = Sides { quiet: self.analyser.spectrum(quiet), loud: self.analyser.spectrum(loud) };
        let ratio = bands::mean(&sides.loud) / bands::mean(&sides.quiet);
        let quiet_guard = self.guard.share(&sides.quiet);
        let loud_guard = self.guard.share(&sides.loud);
        let guard_ratio = ratio * (loud_guard + SIDELOBE_SHARE) / (quiet_guard + SIDELOBE_SHARE);
        let least_guard_ratio = if self.frames_overlap { ratio.powf(GUARD_EXPONENT) } else { 0.0 };
        quiet_guard.max(loud_guard) < MAX_GUARD_SHARE
            && (least_guard_ratio..SCATTER * SCATTER * ratio).contains(&guard_ratio)
            && sides.differ_by(ratio)
    }

    fn is_only_noise(&mut self, samples: &[Complex32]) -> bool {
        let spectrum = self.analyser.spectrum(samples);
        self.guard.share(&spectrum) > (1.0 + MAX_GUARD_SHARE) / 2.0
    }

    fn change_correction(&mut self, line: &mut Line, from: i64, correction: f32) {
        let measured = from..line.end_span() * line.span_samples;
        vector::scale(line.samples_mut(measured.clone()), correction / self.correction);
        line.remeasure(measured, 0.0);
        self.correction = correction;
    }
}

impl Sides {
    /// Whether every eighth of the band in which the quiet side has a signal has grown by `ratio`.
    fn differ_by(&self, ratio: f32) -> bool {
        let least = 0.3 * bands::mean(&self.quiet);
        let eighths = |spectrum: Spectrum| -> [f32; 8] {
            std::array::from_fn(|index| bands::mean(&spectrum[index * BANDS / 8..][..BANDS / 8]))
        };
        let agrees = |(quiet, loud): (f32, f32)| quiet < least || is_near(loud, ratio * quiet, SCATTER);
        eighths(self.quiet).into_iter().zip(eighths(self.loud)).all(agrees)
    }
}

fn is_near(a: f32, b: f32, factor: f32) -> bool {
    a < factor * b && b < factor * a
}

fn is_steady(side: &[Complex32]) -> bool {
    let power = mean_power(side);
    side.chunks(side.len() / 4).all(|quarter| is_near(mean_power(quarter), power, SCATTER))
}

/// The power of the `side` samples after `jump`, or before it if negative; of twice as many if
/// the level holds.
fn side_power(line: &Line, jump: i64, side: i64) -> f32 {
    let power = |from: i64, to: i64| line.power(from.min(to)..from.max(to));
    let near = power(jump, jump + side);
    let far = power(jump + side, jump + 2 * side);
    if is_near(near, far, SCATTER.cbrt()) { (near + far) / 2.0 } else { near }
}

/// The likeliest sample for the one change of power that has shown at `span`.
fn locate_jump(line: &Line, span: i64) -> i64 {
    let region = line.samples_of(span - 2..(span + SEARCH_SPANS).min(line.end_span()));
    let samples = line.samples(region.clone());
    let step = line.span_samples as usize / 4;
    let total = vector::energy(samples);
    // Two Gaussian levels, each at its own mean. The first span stays as it is.
    let mut early = vector::energy(&samples[..4 * step]);
    let mut best = (f32::INFINITY, 4 * step);
    for split in (4 * step..samples.len() - step).step_by(step) {
        let cost = |energy: f32, len: usize| len as f32 * (energy / len as f32).max(f32::MIN_POSITIVE).ln();
        let split_cost = cost(early, split) + cost((total - early).max(1e-6 * total), samples.len() - split);
        if split_cost < best.0 {
            best = (split_cost, split);
        }
        early += vector::energy(&samples[split..split + step]);
    }
    let near = best.1.saturating_sub(3 * step / 2).max(4 * step)..(best.1 + 3 * step / 2).min(samples.len());
    let before = mean_power(&samples[..near.start]);
    let after = mean_power(&samples[(best.1 + step).min(samples.len() - 1)..]);
    region.start + (near.start + likeliest_split(&samples[near], before, after)) as i64
}

/// How many of `samples` most likely have the power `before`, and not yet `after`.
fn likeliest_split(samples: &[Complex32], before: f32, after: f32) -> usize {
    let slope = after.recip() - before.recip();
    let offset = (after / before).ln();
    let mut evidence = 0.0;
    let mut best = (0.0, 0);
    for (index, sample) in samples.iter().enumerate() {
        evidence += sample.norm_sqr() * slope + offset;
        if evidence > best.0 {
            best = (evidence, index + 1);
        }
    }
    best.1
}
