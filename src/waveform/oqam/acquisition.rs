//! Acquisition: the multitone's exact timing, offset, tones and noise, and the user's sub-band
//! brought down to zero frequency.

use super::filter_bank::Analysis;
use super::format::{Format, TIMING_REACH_HALVES};
use super::mending::Mender;
use super::multitone::{DIFFERENCE_NOISE, HALVES, LATE_TURNS, Place};
use super::settings::{Design, Settings};
use super::tone_search::ToneSearch;
use super::values::{Acquired, Burst};
use crate::dsp::simd::LANES;
use crate::dsp::{Complex32, ZERO, phasor, to_db, vector};
use crate::pool::Pool;
use crate::waveform::stage::Work;
use crate::waveform::{Frame, Hints, Samples, Stage};
use std::f64::consts::TAU;
use std::sync::Arc;

/// A user is present if its tones have this many times the power that noise or data would give.
const PRESENCE_THRESHOLD: f32 = 3.0;
/// The noise is taken to be at least this share of the signal, as the filter bank's own is.
const NOISE_FLOOR: f32 = 3e-7;

/// The stage `acquisition`: measures one user's multitone, and brings its sub-band down.
pub struct Acquisition {
    format: Arc<Format>,
    bursts: Pool<Burst>,
    settings: Settings,
    search: ToneSearch,
    mender: Mender,
    analysis: Analysis,
    mixed: Vec<Complex32>,
    cells: Vec<Complex32>,
    /// The cells of the tones' subcarriers, half-symbol after half-symbol.
    rows: Vec<Complex32>,
    /// Sums of the multitone's earlier and later rows.
    early: Vec<Complex32>,
    late: Vec<Complex32>,
}

impl Acquisition {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let Design { format, settings } = design.clone();
        Self {
            settings,
            bursts: Pool::default(),
            search: ToneSearch::new(format.clone()),
            mender: Mender::new(format.clone()),
            analysis: Analysis::new(format.fft_size),
            mixed: Vec::new(),
            cells: vec![ZERO; format.carriers.next_multiple_of(LANES)],
            rows: Vec::new(),
            early: vec![ZERO; format.tones()],
            late: vec![ZERO; format.tones()],
            format,
        }
    }

    /// Replaces `mixed` with `len` samples from `lead` before the frame's start, brought down.
    fn mix(
        format: &Format,
        samples: &[Complex32],
        place: Place,
        lead: usize,
        len: usize,
        mixed: &mut Vec<Complex32>,
    ) {
        mixed.resize(len, ZERO);
        format
            .mixer(place.user, place.cfo_cycles, -(lead as isize))
            .rotate_from(mixed, &samples[place.start - lead..][..len]);
    }

    /// Fills the rows with the multitone's half-symbols and `reach` more on each side.
    fn analyse(&mut self, samples: &[Complex32], place: Place, reach: usize) {
        let format = &*self.format;
        let halves = HALVES + 2 * reach;
        let hop = format.hop_samples();
        Self::mix(format, samples, place, reach * hop, format.span_samples(halves), &mut self.mixed);
        self.rows.clear();
        for row in 0..halves {
            self.analysis.analyse(&self.mixed[row * hop..], row as isize - reach as isize, &mut self.cells);
            self.rows.extend(self.cells[..format.carriers].as_chunks().0.iter().map(|[tone, _]| tone));
        }
    }

    /// Sums the halves of a multitone that begins at `first_row`.
    fn sum_halves(&mut self, first_row: usize) {
        let mut rows = self.rows.chunks_exact(self.early.len()).skip(first_row);
        for sum in [&mut self.early, &mut self.late] {
            sum.fill(ZERO);
            rows.by_ref().take(HALVES / 2).for_each(|row| vector::add_scaled(sum, row, Complex32::ONE));
        }
    }

    /// The row at which the matched filters gather the most energy.
    fn strongest_row(&mut self) -> usize {
        let sum = &mut self.early;
        let rows = self.rows.chunks_exact(self.late.len());
        sum.fill(ZERO);
        rows.clone().take(HALVES - 1).for_each(|row| vector::add_scaled(sum, row, Complex32::ONE));
        let mut best = (0, 0.0);
        for (index, (first, last)) in rows.clone().zip(rows.skip(HALVES - 1)).enumerate() {
            vector::add_scaled(sum, last, Complex32::ONE);
            let energy = vector::energy(sum);
            if energy > best.1 {
                best = (index, energy);
            }
            vector::add_scaled(sum, first, -Complex32::ONE);
        }
        best.0
    }

    /// The phase of the later half against the earlier.
    fn late_turns(&self) -> f64 {
        f64::from(vector::correlate(&self.late, &self.early).arg()) / TAU
    }

    /// The offset that is left in the halves' sums.
    fn residual_cfo_cycles(&self) -> f64 {
        (self.late_turns() - LATE_TURNS) / (HALVES / 2 * self.format.hop_samples()) as f64
    }

    /// Settles the half-symbols that the search left open; None if no multitone lies in reach.
    fn find(&mut self, samples: &[Complex32], mut place: Place) -> Option<Place> {
        self.analyse(samples, place, TIMING_REACH_HALVES);
        let row = Some(self.strongest_row()).filter(|row| (1..2 * TIMING_REACH_HALVES).contains(row))?;
        self.sum_halves(row);
        place.cfo_cycles += self.residual_cfo_cycles();
        place.start =
            place.start + row * self.format.hop_samples() - TIMING_REACH_HALVES * self.format.hop_samples();
        Some(place)
    }

    /// The offset of a user whose timing is told, to within what one more measurement removes.
    fn find_offset(&mut self, samples: &[Complex32], mut place: Place) -> Place {
        self.search.load(&samples[place.start + -self.search.centred_start_samples() as usize..]);
        place.cfo_cycles = self.search.look_for(place.user).cfo_cycles;
        self.analyse(samples, place, 0);
        self.sum_halves(0);
        Place { cfo_cycles: place.cfo_cycles + self.residual_cfo_cycles(), ..place }
    }

    /// Writes the tones' gains and the clock's slip, and returns the noise's power: what is left
    /// of the difference between the halves.
    fn measure_tones(&mut self, user: usize, burst: &mut Burst) -> f32 {
        let tones = &mut burst.tones;
        let halves = self.early.iter().zip(&self.late).zip(&self.format.signs[user]);
        tones.clear();
        tones.extend(halves.map(|((early, late), sign)| (early + late) * (sign / HALVES as f32)));
        let alignment = phasor(self.late_turns());
        let sum = &mut self.early;
        let difference = &mut self.late;
        vector::add_scaled(difference, sum, -alignment);
        vector::add_scaled(sum, difference, alignment.conj() / 2.0);
        // A common change of level is not noise, nor is a phase that grows across the band.
        remove_component(difference, sum);
        let energy = vector::energy(sum).max(f32::MIN_POSITIVE);
        let pivot =
            sum.iter().zip(0u16..).map(|(tone, index)| tone.norm_sqr() * f32::from(index)).sum::<f32>()
                / energy;
        sum.iter_mut().zip(0u16..).for_each(|(tone, index)| *tone *= f32::from(index) - pivot);
        let turns_per_tone = f64::from(remove_component(difference, sum).im) / TAU;
        burst.slip_rate = -turns_per_tone / (HALVES / 2) as f64;
        vector::energy(difference) / (DIFFERENCE_NOISE * (tones.len() - 2) as f32)
    }

    fn acquire(&mut self, frame: &mut Frame, burst: &mut Burst) {
        let hints = frame.hints.as_ref();
        let samples = &mut frame.samples;
        let Some(user) = frame.only_user else { return };
        let margin = self.format.layout.margin_samples;
        let given_cfo =
            hints.and_then(|hints| hints.cfo_cycles(user)).or(self.settings.trusts_carrier().then_some(0.0));
        let guess =
            Place { user, start: margin, cfo_cycles: given_cfo.or(frame.coarse_cfo_cycles).unwrap_or(0.0) };
        let mut heard_share = 1.0;
        let found = match (hints, given_cfo) {
            (None, _) if self.mender.is_needed(&frame.hits, guess) => {
                let mended = self.mender.mend(samples, &frame.hits, guess);
                heard_share = mended.as_ref().map_or(0.0, |mended| mended.heard_share);
                mended.map(|mended| mended.place)
            }
            (None, _) => self.find(samples, guess),
            (Some(_), None) => Some(self.find_offset(samples, guess)),
            (Some(_), Some(_)) => Some(guess),
        };
        let Some(mut place) = found else { return };

        self.analyse(samples, place, 0);
        self.sum_halves(0);
        if given_cfo.is_none() {
            place.cfo_cycles += self.residual_cfo_cycles();
        }
        let measured_noise = self.measure_tones(user, burst) / heard_share;
        let tone_power = vector::energy(&burst.tones) / burst.tones.len() as f32;
        let noise_power =
            hints.map_or(measured_noise, Hints::noise_power).max(NOISE_FLOOR * tone_power).max(1e-20);
        let tone_noise = noise_power / HALVES as f32;
        let report = &mut frame.users[user];
        report.present = hints.is_some() || heard_share * tone_power > PRESENCE_THRESHOLD * tone_noise;
        if !report.present {
            return;
        }
        report.delay_samples = place.start as f64 - margin as f64;
        report.snr_db = Some(to_db(((tone_power - tone_noise) / noise_power).into()) as f32);
        (burst.cfo_cycles, burst.noise_power) = (place.cfo_cycles, noise_power);
        let format = &*self.format;
        let slip = self.format.max_slip_samples;
        Self::mix(format, samples, place, slip, format.layout.frame_samples + 2 * slip, &mut burst.baseband);
    }
}

/// Returns the multiple of `direction` that `from` held.
fn remove_component(from: &mut [Complex32], direction: &[Complex32]) -> Complex32 {
    let share = vector::correlate(from, direction) / vector::energy(direction).max(f32::MIN_POSITIVE);
    vector::add_scaled(from, direction, -share);
    share
}

impl Stage for Acquisition {
    type Input = Samples;
    type Output = Acquired;

    fn process(&mut self, samples: Samples) -> Acquired {
        let mut work = Work::begin(samples, &self.format, &mut self.bursts);
        self.acquire(&mut work.frame, &mut work.state);
        Acquired(work)
    }
}
