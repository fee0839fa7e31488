//! Removes bursts: whatever is much stronger than the stream around it, starts and stops at once,
//! and is too short to be a frame.
//!
//! A burst that fills the band is set to zero. A narrow one, such as a hopper's, is filtered out,
//! and the rest of the band stays.

use super::bands::{Analyser, BANDS, Guard, Spectrum, band_cycles};
use super::findings::Findings;
use super::hits::Hit;
use super::line::{Line, Span};
use crate::dsp::{Complex32, Fir, ZERO, phasor, vector};
use std::f64::consts::PI;
use std::ops::Range;

/// The spans that are judged against one level.
const BLOCK_SPANS: i64 = 4;
/// The lengths of the windows in which bursts are looked for, in spans.
const WINDOWS: [usize; 3] = [1, 2, 4];
const LONGEST_WINDOW: i64 = 4;
/// The level is taken over this share of a frame on each side, but over no more spans than this.
const LEVEL_FRAME_SHARE: f64 = 0.6;
pub const MAX_LEVEL_SPANS: i64 = 64;
/// A window is hit at this many times the level, and a single sample at that many.
const WINDOW_THRESHOLD: f32 = 3.5;
const IMPULSE_THRESHOLD: f32 = 30.0;
/// A short burst's peak passes the power on both sides by this factor. Gaussian samples do so once in 10⁸.
const MIN_PEAK_RATIO: f32 = 18.0;
/// A burst that leaves less than this share of its power beside the link's band is the link's own signal.
const OWN_GUARD_SHARE: f32 = 0.05;
/// Multipath can gather all of a chirp's energy into one window. It must hold this many times more.
const OWN_MARGIN: f32 = 2.5;
/// At both of a burst's ends the power changes by this factor, which fading does not do.
const MIN_EDGE_RATIO: f32 = 3.0;
/// A burst has ended once the evidence against it is worth this many silent samples.
const END_EVIDENCE_SAMPLES: f32 = 48.0;
/// Bands above this many times the level belong to a narrow burst, and what is left must lie below.
const BAND_THRESHOLD: f32 = 2.5;
/// Two samples that differ by less than this share of the level are the converter's same code.
const STILL_SHARE: f32 = 1e-2;
/// The half-length of the filter that takes a band out.
const FILTER_REACH: usize = 64;
/// It bounds the work on a stream that is all bursts.
const MAX_BURSTS_PER_BLOCK: usize = 32;

/// What the blanker must know of the link's own signal.
#[derive(Clone, Copy, Debug)]
pub struct OwnSignal {
    pub frame_samples: usize,
    /// The energy of any sweep through the band, in samples of the mean power.
    pub chirp_samples: usize,
    /// A pilot that is an impulse between silences looks just like a burst.
    pub has_impulses: bool,
}

#[derive(Clone)]
pub struct Blanker {
    blanks_wideband: bool,
    filters_narrowband: bool,
    guard: Option<Guard>,
    chirp_samples: usize,
    level_spans: i64,
    window_thresholds: [f32; WINDOWS.len()],
    next_span: i64,
    analyser: Analyser,
    powers: Vec<f32>,
    fir: Fir,
    removed: Vec<Complex32>,
}

/// The window that passes its threshold by the most.
struct Suspect {
    spans: Range<i64>,
    /// Only its strongest sample is.
    is_impulse: bool,
    /// The level below which it is a burst.
    bar: f32,
}

impl Blanker {
    /// None for frames that cannot be told from bursts: short ones, and those with impulses.
    pub fn new(
        own: OwnSignal,
        guard: Option<Guard>,
        span_samples: usize,
        blanks_wideband: bool,
        filters_narrowband: bool,
    ) -> Option<Self> {
        let level_spans = (LEVEL_FRAME_SHARE * own.frame_samples as f64) as i64 / span_samples as i64;
        let threshold = |spans: usize| {
            (OWN_MARGIN * own.chirp_samples as f32 / (spans * span_samples) as f32).max(WINDOW_THRESHOLD)
        };
        (level_spans >= 3 * BLOCK_SPANS && !own.has_impulses).then(|| Self {
            blanks_wideband,
            filters_narrowband,
            guard,
            chirp_samples: own.chirp_samples,
            level_spans: level_spans.min(MAX_LEVEL_SPANS),
            window_thresholds: WINDOWS.map(threshold),
            next_span: 0,
            analyser: Analyser::new(),
            powers: Vec::new(),
            fir: Fir::default(),
            removed: Vec::new(),
        })
    }

    /// Goes through the spans before `end_span`, and returns the first that it may yet change.
    pub fn advance(
        &mut self,
        line: &mut Line,
        end_span: i64,
        hits: &mut Vec<Hit>,
        findings: &mut Findings,
    ) -> i64 {
        let has_come = |span: i64, line: &Line| span <= end_span || line.has_ended;
        while self.next_span < end_span && has_come(self.next_span + BLOCK_SPANS + LONGEST_WINDOW - 1, line) {
            let before = self.next_span - self.level_spans..self.next_span;
            let Suspect { spans, bar, .. } = self.suspect(line);
            // Only a rise has to wait for what follows: it may be the start of a frame.
            if lies_below(line.spans(before.clone()), bar) {
                // Silence before a frame must not count as the calm after a burst.
                let quiet_spans = line.spans(spans.clone()).iter().position(|span| span.power > bar);
                let rise = (spans.start + quiet_spans.unwrap_or(0) as i64).max(self.next_span);
                let after = rise..rise + self.level_spans;
                if !has_come(after.end, line) {
                    break;
                }
                if lies_below(line.spans(after.clone()), bar) {
                    let level = self.level(line.spans(before)).max(self.level(line.spans(after)));
                    self.clear_block(line, level, hits, findings);
                }
            }
            self.next_span += BLOCK_SPANS;
        }
        if line.has_ended { end_span } else { self.next_span - 2 }
    }

    fn suspect(&self, line: &Line) -> Suspect {
        let spans = line.spans(self.next_span..self.next_span + BLOCK_SPANS + LONGEST_WINDOW - 1);
        let mut worst = Suspect { spans: 0..0, is_impulse: false, bar: 0.0 };
        for (index, span) in spans.iter().enumerate().take(BLOCK_SPANS as usize) {
            let first = self.next_span + index as i64;
            let mut weigh = |len: usize, is_impulse: bool, bar: f32| {
                if bar > worst.bar {
                    worst = Suspect { spans: first..first + len as i64, is_impulse, bar };
                }
            };
            weigh(1, true, span.peak_power / IMPULSE_THRESHOLD);
            for (len, threshold) in WINDOWS.into_iter().zip(self.window_thresholds) {
                let total: f32 = spans[index..].iter().take(len).map(|span| span.power).sum();
                weigh(len, false, total / (len as f32 * threshold));
            }
        }
        worst
    }

    /// The power that two thirds of `spans` exceed, so that bursts may take up nearly as many.
    fn level(&mut self, spans: &[Span]) -> f32 {
        self.powers.clear();
        self.powers.extend(spans.iter().map(|span| span.power));
        if spans.is_empty() {
            0.0
        } else {
            *self.powers.select_nth_unstable_by(spans.len() / 3, f32::total_cmp).1
        }
    }

    fn clear_block(&mut self, line: &mut Line, level: f32, hits: &mut Vec<Hit>, findings: &mut Findings) {
        let end_span = (self.next_span + self.level_spans).min(line.end_span());
        let reach = line.samples_of((self.next_span - 1).max(0)..end_span - i64::from(!line.has_ended));
        for _ in 0..MAX_BURSTS_PER_BLOCK {
            let suspect = self.suspect(line);
            if !(level > 0.0 && suspect.bar > level) {
                return;
            }
            let burst = extent(line, &suspect, level, reach.clone());
            if !has_edges(line, &burst) || is_amid_stillness(line, &burst, level) {
                return;
            }
            let len = (burst.end - burst.start) as usize;
            let spectrum = (len >= 2 * BANDS).then(|| self.analyser.spectrum(line.samples(burst.clone())));
            let band_cycles = spectrum.and_then(|spectrum| narrow_band(spectrum, level));
            let is_own =
                spectrum.zip(self.guard).is_some_and(|(it, guard)| guard.share(&it) < OWN_GUARD_SHARE);
            // A chirp that is not pre-equalised, as its frame is, can stand out far where the channel peaks.
            let may_be_chirp =
                len < self.chirp_samples / 2 && line.power(burst.clone()) < IMPULSE_THRESHOLD * level;
            match &band_cycles {
                Some(band_cycles) if self.filters_narrowband && !may_be_chirp => {
                    self.filter_out(line, burst.clone(), band_cycles);
                    findings.filtered.note(len);
                }
                None if self.blanks_wideband && !is_own => {
                    line.samples_mut(burst.clone()).fill(ZERO);
                    line.remeasure(burst.clone(), level);
                    findings.blanked.note(len);
                }
                _ => return,
            }
            hits.push(Hit { samples: burst, band_cycles });
        }
    }

    /// Subtracts what a band-pass filter lets through of `burst`.
    fn filter_out(&mut self, line: &mut Line, burst: Range<i64>, band_cycles: &Range<f64>) {
        let samples = line.samples(burst.clone());
        self.removed.clear();
        self.removed.resize(samples.len() + 2 * FILTER_REACH, ZERO);
        self.fir.add_convolution(&mut self.removed, samples, &band_pass(band_cycles));
        let ringing = burst.start - FILTER_REACH as i64..burst.end + FILTER_REACH as i64;
        let before_stream = (-ringing.start).max(0) as usize;
        vector::add_scaled(
            line.samples_mut(ringing.clone()),
            &self.removed[before_stream..],
            -Complex32::ONE,
        );
        line.remeasure(ringing.start.max(0)..ringing.end, 0.0);
    }
}

/// The band of a burst that leaves a good third of the spectrum as it was.
fn narrow_band(mut spectrum: Spectrum, level: f32) -> Option<Range<f64>> {
    // With the peak in the middle, a band may lie across the spectrum's ends.
    let peak = vector::peak(&spectrum);
    spectrum.rotate_left((peak + BANDS / 2) % BANDS);
    let is_clear = |power: &f32| *power < BAND_THRESHOLD * level;
    let below = spectrum[..BANDS / 2].iter().rposition(is_clear)?;
    let above = BANDS / 2 + spectrum[BANDS / 2..].iter().position(is_clear)?;
    let rest = spectrum[..=below].iter().chain(&spectrum[above..]).sum::<f32>() / BANDS as f32;
    let cycles = |band: usize| band_cycles((band + peak) as f64 - (BANDS / 2) as f64);
    (above - below <= BANDS * 5 / 8 && is_clear(&rest)).then(|| cycles(below)..cycles(above))
}

/// The ideal filter under Blackman's window.
fn band_pass(band_cycles: &Range<f64>) -> [Complex32; 2 * FILTER_REACH + 1] {
    let width = band_cycles.end - band_cycles.start;
    let centre = (band_cycles.start + band_cycles.end) / 2.0;
    std::array::from_fn(|tap| {
        let lag = tap as f64 - FILTER_REACH as f64;
        let ideal = if lag == 0.0 { width } else { (PI * width * lag).sin() / (PI * lag) };
        let angle = PI * lag / FILTER_REACH as f64;
        let window = 0.42 + 0.5 * angle.cos() + 0.08 * (2.0 * angle).cos();
        phasor(centre * lag) * (ideal * window) as f32
    })
}

/// Whether the [level](Blanker::level) of `spans` lies below `bar`. It is quicker than finding it.
fn lies_below(spans: &[Span], bar: f32) -> bool {
    spans.iter().filter(|span| span.power < bar).count() > spans.len() / 3 || spans.is_empty()
}

/// The likeliest run of samples around the suspect's strongest sample that has a burst's power, not `level`.
fn extent(line: &Line, suspect: &Suspect, level: f32, reach: Range<i64>) -> Range<i64> {
    let window = line.samples_of(suspect.spans.clone());
    let samples = line.samples(window.clone());
    let powers = samples.iter().map(Complex32::norm_sqr).enumerate();
    let (strongest, _) = powers.max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
    let seed = window.start + strongest as i64;
    let power = line.power(if suspect.is_impulse { seed - 4..seed + 4 } else { window });

    // Above this power a sample more likely belongs to the burst, if both are Gaussian.
    let ratio = (power / level).max(WINDOW_THRESHOLD);
    let divide = level * ratio.ln() / (1.0 - ratio.recip());
    let earlier = run_length(line.samples(reach.start..seed).iter().rev(), divide);
    let later = run_length(line.samples(seed + 1..reach.end).iter(), divide);
    seed - earlier..seed + 1 + later
}

/// How many of `samples` gather the most power above `divide`.
fn run_length<'a>(samples: impl Iterator<Item = &'a Complex32>, divide: f32) -> i64 {
    // Against the best run so far.
    let mut deficit = 0.0;
    let mut best = 0;
    for (sample, count) in samples.zip(1..) {
        deficit += divide - sample.norm_sqr();
        if deficit <= 0.0 {
            deficit = 0.0;
            best = count;
        } else if deficit > END_EVIDENCE_SAMPLES * divide {
            break;
        }
    }
    best
}

fn has_edges(line: &Line, burst: &Range<i64>) -> bool {
    let len = (burst.end - burst.start).min(line.span_samples / 2);
    let outside = line.span_samples / 2;
    let peak = line.samples(burst.clone()).iter().map(Complex32::norm_sqr).fold(0.0, f32::max);
    let is_edge = |inner: Range<i64>, outer: Range<i64>| {
        let outer_power = median_power(line, outer);
        line.power(inner) > MIN_EDGE_RATIO * outer_power
            && (len == outside || peak > MIN_PEAK_RATIO * outer_power)
    };
    // What is left of a frame at either end of the stream has only one edge.
    let is_cut_off = burst.end - burst.start > BLOCK_SPANS * line.span_samples
        && (burst.start < outside || (line.has_ended && burst.end + line.span_samples > line.end_sample()));
    !is_cut_off
        && is_edge(burst.start..burst.start + len, burst.start - outside..burst.start)
        && is_edge(burst.end - len..burst.end, burst.end..burst.end + outside)
}

/// Where the noise is below a converter's last bit, the samples stand still but for single steps,
/// which are no bursts.
fn is_amid_stillness(line: &Line, burst: &Range<i64>, level: f32) -> bool {
    let around = line.samples(burst.start - line.span_samples / 2..burst.end + line.span_samples / 2);
    let repeats = around.windows(2).filter(|pair| (pair[0] - pair[1]).norm_sqr() < STILL_SHARE * level);
    repeats.count() > around.len() / 2
}

/// That of the middle one of three thirds, so that a second impulse does not count.
fn median_power(line: &Line, range: Range<i64>) -> f32 {
    let third = (range.end - range.start) / 3;
    let mut powers =
        [0, 1, 2].map(|index| line.power(range.start + index * third..range.start + (index + 1) * third));
    powers.sort_by(f32::total_cmp);
    powers[1]
}
