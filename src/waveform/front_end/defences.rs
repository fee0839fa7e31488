//! The defences against interference that all waveforms share, in their order: tones, gain steps,
//! bursts.
//!
//! Each works at fixed places in the stream and waits for as many samples as it needs, so the
//! output does not depend on how the input is cut. On clean air the samples pass untouched.

use super::bands::Guard;
use super::blanker::{Blanker, MAX_LEVEL_SPANS, OwnSignal};
use super::findings::Findings;
use super::hits::Hit;
use super::leveller::Leveller;
use super::line::Line;
use super::notch::Notch;
use crate::Result;
use crate::dsp::Complex32;
use crate::settings::Section;

/// The spans before the first unsettled one that the defences still read.
const HISTORY_SPANS: i64 = 4;
/// A span holds this many independent samples of one user's signal at least.
const SPAN_FREEDOM: f64 = 32.0;
const MIN_SPAN_SAMPLES: usize = 256;
const MIN_BLOCK_SAMPLES: usize = 1024;

/// The `[front_end]` table. The default is no defence.
#[derive(Clone, Copy, Debug, Default)]
pub struct DefenceSettings {
    pub notch_tones: bool,
    pub undo_gain_steps: bool,
    pub blank_bursts: bool,
    pub filter_hops: bool,
}

impl DefenceSettings {
    pub fn read(mut section: Section, default: bool) -> Result<Self> {
        let settings = Self {
            notch_tones: section.flag("notch_tones", default)?,
            undo_gain_steps: section.flag("undo_gain_steps", default)?,
            blank_bursts: section.flag("blank_bursts", default)?,
            filter_hops: section.flag("filter_hops", default)?,
        };
        section.finish()?;
        Ok(settings)
    }

    fn is_on(self) -> bool {
        self.notch_tones || self.undo_gain_steps || self.blank_bursts || self.filter_hops
    }
}

/// What the defences protect.
#[derive(Clone, Copy, Debug)]
pub struct Ward {
    pub own: OwnSignal,
    /// Users may start and stop inside each other's frames, on the same subcarriers.
    pub frames_overlap: bool,
    pub sample_rate: f64,
    pub fft_size: usize,
    /// The shares of the sample rate that all users occupy, and that one does.
    pub bandwidth: f64,
    pub user_bandwidth: f64,
}

#[derive(Clone)]
pub struct Defences {
    settings: DefenceSettings,
    ward: Ward,
    block_samples: i64,
    line: Line,
    notch: Option<Notch>,
    leveller: Option<Leveller>,
    blanker: Option<Blanker>,
    next_block: i64,
    /// No defence will change the spans before this one.
    settled_span: i64,
    pub hits: Vec<Hit>,
    pub findings: Findings,
}

impl Defences {
    /// None if all are left out.
    pub fn new(settings: DefenceSettings, ward: Ward) -> Option<Self> {
        let block_samples = ward.fft_size.next_power_of_two().max(MIN_BLOCK_SAMPLES);
        let notch = settings.notch_tones.then(|| Notch::new(block_samples, ward.sample_rate));
        settings.is_on().then(|| Self::around(notch, settings, ward, block_samples as i64))
    }

    fn around(notch: Option<Notch>, settings: DefenceSettings, ward: Ward, block_samples: i64) -> Self {
        let DefenceSettings { undo_gain_steps, blank_bursts, filter_hops, .. } = settings;
        let span_samples =
            ((SPAN_FREEDOM / ward.user_bandwidth) as usize).next_power_of_two().max(MIN_SPAN_SAMPLES);
        let guard = Guard::beside(ward.bandwidth);
        Self {
            settings,
            ward,
            block_samples,
            line: Line::new(span_samples),
            notch,
            leveller: guard
                .filter(|_| undo_gain_steps)
                .map(|guard| Leveller::new(ward.own.frame_samples, ward.frames_overlap, guard)),
            blanker: Blanker::new(ward.own, guard, span_samples, blank_bursts, filter_hops)
                .filter(|_| blank_bursts || filter_hops),
            next_block: 0,
            settled_span: 0,
            hits: Vec::new(),
            findings: Findings::default(),
        }
    }

    /// Starts a new stream.
    pub fn restart(&mut self) {
        self.notch.iter_mut().for_each(Notch::restart);
        *self = Self::around(self.notch.take(), self.settings, self.ward, self.block_samples);
    }

    /// Replaces `samples` by all that they settle, or with `is_last` by all that is left.
    pub fn process(&mut self, samples: &mut Vec<Complex32>, is_last: bool) {
        self.line.append(samples);
        while self.next_block + self.block_samples <= self.line.end_sample() && self.take_block() {}
        let mut end = (self.settled_span - HISTORY_SPANS) * self.line.span_samples;
        if is_last {
            self.finish();
            end = self.line.end_sample();
        }
        self.line.release(end, samples);
        self.line.forget(self.settled_span - MAX_LEVEL_SPANS);
        self.findings.samples += samples.len() as u64;
    }

    /// Lets each defence go on by a block; false if more samples must come first.
    fn take_block(&mut self) -> bool {
        if !self.notch_block() {
            return false;
        }
        self.measure_until(self.next_block / self.line.span_samples);
        self.judge_levels();
        true
    }

    fn finish(&mut self) {
        self.line.has_ended = true;
        while self.next_block < self.line.end_sample() {
            self.notch_block();
        }
        self.measure_until(self.line.end_sample() / self.line.span_samples);
        self.judge_levels();
        if let Some(leveller) = &self.leveller {
            let unmeasured = self.line.end_span() * self.line.span_samples..self.line.end_sample();
            leveller.correct(self.line.samples_mut(unmeasured));
        }
    }

    fn notch_block(&mut self) -> bool {
        let is_done = self
            .notch
            .as_mut()
            .is_none_or(|notch| notch.clean(&mut self.line, self.next_block, &mut self.findings));
        if is_done {
            self.next_block += self.block_samples;
        }
        is_done
    }

    fn measure_until(&mut self, end_span: i64) {
        if let Some(leveller) = &self.leveller {
            let fresh = self.line.samples_of(self.line.end_span()..end_span);
            leveller.correct(self.line.samples_mut(fresh));
        }
        self.line.measure_until(end_span);
    }

    fn judge_levels(&mut self) {
        let mut settled_span = self.line.end_span();
        if let Some(leveller) = &mut self.leveller {
            settled_span = leveller.advance(&mut self.line, &mut self.findings).min(settled_span);
        }
        if let Some(blanker) = &mut self.blanker {
            settled_span = blanker
                .advance(&mut self.line, settled_span, &mut self.hits, &mut self.findings)
                .min(settled_span);
        }
        self.settled_span = settled_span;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{Fft, Tone, ZERO, error_db, from_db, random, vector};
    use std::ops::Range;

    const LEN: usize = 1 << 16;
    const ALL: DefenceSettings =
        DefenceSettings { notch_tones: true, undo_gain_steps: true, blank_bursts: true, filter_hops: true };
    const WARD: Ward = Ward {
        own: OwnSignal { frame_samples: 20_000, chirp_samples: 1024, has_impulses: false },
        frames_overlap: true,
        sample_rate: 1e7,
        fft_size: 512,
        bandwidth: 0.875,
        user_bandwidth: 0.875,
    };

    /// Gaussian, of unit power, within ± half of `width_cycles`.
    fn band_of_noise(width_cycles: f64, seed: u64) -> Vec<Complex32> {
        let mut samples = random::noise(&mut random::stream(seed, &[]), LEN);
        let edge = (width_cycles * LEN as f64 / 2.0) as usize;
        samples[edge..LEN - edge].fill(ZERO);
        Fft::new(LEN).inverse(&mut samples);
        vector::scale(&mut samples, (2.0 * edge as f32).sqrt().recip());
        samples
    }

    fn add(sum: &mut [Complex32], part: &[Complex32], samples: Range<usize>, db: f64) {
        vector::add_scaled(&mut sum[samples], part, (from_db(db).sqrt() as f32).into());
    }

    /// The link's signal, 20 dB above the noise.
    fn signal() -> Vec<Complex32> {
        let mut samples = band_of_noise(0.875, 1);
        add(&mut samples, &band_of_noise(1.0, 2), 0..LEN, -20.0);
        samples
    }

    fn defend(input: &[Complex32], slice_len: usize) -> (Vec<Complex32>, Defences) {
        let mut defences = Defences::new(ALL, WARD).unwrap();
        let mut pieces: Vec<_> = input.chunks(slice_len).map(<[_]>::to_vec).chain([Vec::new()]).collect();
        for piece in &mut pieces {
            let is_last = piece.is_empty();
            defences.process(piece, is_last);
        }
        (pieces.concat(), defences)
    }

    #[test]
    fn frames_and_users_that_come_and_go_pass_untouched() {
        let mut input = vec![ZERO; LEN];
        add(&mut input, &band_of_noise(1.0, 2), 0..LEN, -10.0);
        add(&mut input, &band_of_noise(0.875, 1), 5000..25_000, 0.0);
        add(&mut input, &band_of_noise(0.875, 3), 15_000..35_000, 12.0);
        add(&mut input, &band_of_noise(0.875, 4), 30_000..50_000, 0.0);
        add(&mut input, &band_of_noise(0.875, 5), 62_000..LEN, 0.0);
        let (output, defences) = defend(&input, 5000);
        assert!(output == input);
        assert_eq!(defences.findings, Findings { samples: LEN as u64, ..Findings::default() });
    }

    #[test]
    fn tones_are_measured_and_removed_from_the_first_sample_on() {
        let tones = [(-0.301_23, 40.0), (0.05, -10.0), (0.052_7, 10.0)];
        let mut input = signal();
        for (cycles, db) in tones {
            Tone::new(0.3, cycles).add_to(&mut input, (from_db(db).sqrt() as f32).into());
        }
        let (output, defences) = defend(&input, 5000);
        assert!(error_db(&output[..4096], &signal()[..4096]) < -22.0);
        assert!(error_db(&output, &signal()) < -27.0);
        assert_eq!(defences.findings.tones.len(), tones.len());
        for (found, (cycles, db)) in defences.findings.tones.iter().zip(tones) {
            assert!((found.frequency_hz - cycles * 1e7).abs() < 100.0 && (found.level_db - db).abs() < 0.5);
        }
    }

    #[test]
    fn a_tone_that_stops_leaves_no_echo() {
        let mut input = signal();
        Tone::new(0.0, 0.123).add_to(&mut input[..20_000], 10.0.into());
        assert!(error_db(&defend(&input, 5000).0[22_000..], &signal()[22_000..]) < -28.0);
    }

    #[test]
    fn bursts_of_any_length_are_blanked_to_within_a_few_samples() {
        let bursts = [(300..304, 30.0), (9000..9010, 60.0), (20_000..21_000, 10.0), (40_000..45_000, 20.0)];
        let mut input = signal();
        for (samples, db) in bursts.clone() {
            add(&mut input, &band_of_noise(1.0, 3), samples, db);
        }
        let hits = defend(&input, 5000).1.hits;
        assert_eq!(hits.len(), bursts.len(), "{hits:?}");
        for (hit, (samples, _)) in hits.iter().zip(bursts) {
            let misses = [hit.samples.start - samples.start as i64, hit.samples.end - samples.end as i64];
            assert!(hit.band_cycles.is_none() && misses.iter().all(|miss| miss.abs() <= 8), "{hit:?}");
        }
    }

    #[test]
    fn a_narrow_burst_costs_only_its_band() {
        let mut hop = band_of_noise(0.1, 3);
        Tone::new(0.0, -0.2).rotate(&mut hop);
        let mut input = signal();
        add(&mut input, &hop, 30_000..33_000, 15.0);
        let (output, defences) = defend(&input, 5000);
        let [Hit { band_cycles: Some(band), .. }] = &defences.hits[..] else { panic!("{:?}", defences.hits) };
        assert!((-0.3..-0.25).contains(&band.start) && (-0.15..-0.1).contains(&band.end), "{band:?}");
        assert!(error_db(&output[30_000..33_000], &signal()[30_000..33_000]) < -6.0);
    }

    #[test]
    fn gain_steps_are_undone_even_if_they_look_like_a_burst() {
        for db in [-18.0, 7.0, 12.0] {
            let mut input = signal();
            vector::scale(&mut input[20_111..23_333], from_db(db).sqrt() as f32);
            let (output, defences) = defend(&input, 5000);
            assert!(error_db(&output, &signal()) < -22.0 && defences.hits.is_empty(), "{db}");
            assert!(
                defences.findings.gain_steps == 2 && (defences.findings.gain_step_db - db.abs()).abs() < 0.5
            );
        }
    }

    #[test]
    fn the_output_does_not_depend_on_how_the_input_is_cut() {
        let mut input = signal();
        Tone::new(0.0, 0.123).add_to(&mut input, 3.0.into());
        add(&mut input, &band_of_noise(1.0, 3), 10_000..11_000, 20.0);
        add(&mut input, &band_of_noise(0.1, 4), 50_000..53_000, 15.0);
        vector::scale(&mut input[30_000..], 4.0);
        input.truncate(LEN - 777);
        let (whole, at_once) = defend(&input, LEN);
        let (pieced, bit_by_bit) = defend(&input, 333);
        assert!(whole.len() == input.len() && whole == pieced && at_once.hits.len() >= 2);
        assert_eq!((at_once.hits, at_once.findings), (bit_by_bit.hits, bit_by_bit.findings));
    }
}
