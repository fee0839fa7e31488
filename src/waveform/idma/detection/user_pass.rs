//! One user's turn in the loop: from its cells to soft points, and back to soft chips.

use super::canceller::{Canceller, Channels, Gains, View};
use super::clock::{ClockPrior, ClockTracker, snr_of_points};
use super::despreading::{Despread, MatchedFilter, Points};
use super::fading::FadingTracker;
use super::harmonic::harmonics;
use super::motion::{SymbolEnergy, unsteadiness};
use super::phase::{PhasePrior, PhaseTracker};
use crate::dsp::simd::*;
use crate::dsp::strip::{self, Tones};
use crate::dsp::{Complex32, ZERO, phasor, vector};
use crate::waveform::idma::delays::ChannelFit;
use crate::waveform::idma::format::Format;
use crate::waveform::idma::settings::{Settings, TrackerKind};
use crate::waveform::idma::values::{Burst, Estimate};
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

/// A preamble that gives the offset to this deviation, in subcarriers, leaves no doubt between the
/// rates of phase that the constellation's rotations confuse.
const SURE_OFFSET: f64 = 0.02;
/// A strip is despread again if a slip in it proves this wrong, which would cost 0.03 dB.
const SLIP_TOLERANCE_SAMPLES: f64 = 0.05;
/// A decoded packet overrules a symbol's tracked phase by this log-likelihood ratio.
const OVERRULING_EVIDENCE: f32 = 12.0;

/// One user's gains as the canceller shows them, times the chips' signs.
#[derive(Clone, Default)]
pub struct UserGains {
    /// From [`Canceller::select`].
    pub kept_amplitude: f32,
    still: Vec<Complex32>,
    /// Strip after strip, as far as they are known.
    pub fading: Vec<Block>,
}

/// The user whose turn it is, and how it is seen.
pub struct Turn<'a> {
    user: usize,
    /// Those that take part. The first is the first of a strip.
    symbols: Range<usize>,
    channels: Channels,
    estimate: &'a mut Estimate,
    gains: &'a mut UserGains,
    canceller: &'a mut dyn Canceller,
}

impl<'a> Turn<'a> {
    /// `gains` are those of all users, and `canceller` has `user` selected.
    pub fn of(
        user: usize,
        symbols: Range<usize>,
        channels: Channels,
        burst: &'a mut Burst,
        gains: &'a mut [UserGains],
        canceller: &'a mut dyn Canceller,
    ) -> Self {
        let estimate = &mut burst.estimates[user];
        Self { user, symbols, channels, estimate, gains: &mut gains[user], canceller }
    }

    fn strips(&self) -> Range<usize> {
        self.symbols.start / LANES..self.symbols.end.div_ceil(LANES)
    }

    /// The user's place in `strip`, and the canceller to show it to.
    fn view(&mut self, format: &Format, strip: usize) -> (View<'_>, &mut dyn Canceller) {
        let view = View {
            strip,
            symbols: (self.symbols.end - strip * LANES).min(LANES),
            offset_subcarriers: self.estimate.offset_subcarriers,
            rotation: self.estimate.rotation(format, strip),
            gains: match self.channels {
                Channels::HoldStill => Gains::Still(&self.gains.still),
                Channels::Fade => {
                    Gains::Fading(&self.gains.fading[strip * format.carriers..][..format.carriers])
                }
            },
        };
        (view, &mut *self.canceller)
    }

    fn take_still_gains(&mut self, format: &Format) {
        self.gains.still.resize(format.carriers, ZERO);
        vector::product(&mut self.gains.still, &self.estimate.gains, &format.spreaders[self.user].signs);
        vector::scale(&mut self.gains.still, self.gains.kept_amplitude);
    }
}

pub struct UserPass {
    format: Arc<Format>,
    settings: Settings,
    phase: PhaseTracker,
    fit: ChannelFit,
    pub fading: FadingTracker,
    /// Strip after strip: the cells observed, and after [`Self::feed_back`] the soft chips.
    cells: Vec<Block>,
    /// The matched filter's output for every point, in strips and symbol after symbol.
    points: Vec<Block>,
    point_rows: Vec<Complex32>,
    sent: Vec<Complex32>,
    energies: Vec<SymbolEnergy>,
    /// For each symbol, the rotation that `cells` turned out to lack.
    corrections: Vec<Complex32>,
    /// For each subcarrier, the weighted sum of what the chips say is wrong with its gain.
    gain_errors: Vec<Block>,
    summed_errors: Vec<Complex32>,
}

impl UserPass {
    pub fn new(format: Arc<Format>, settings: Settings) -> Self {
        Self {
            phase: PhaseTracker::new(format.link.modulation),
            fit: ChannelFit::new(&format),
            fading: FadingTracker::new(format.clone(), &settings),
            cells: vec![Block::default(); format.strips() * format.carriers],
            points: vec![Block::default(); format.strips() * format.points()],
            point_rows: vec![ZERO; format.symbols * format.points()],
            sent: Vec::new(),
            energies: vec![SymbolEnergy::default(); format.symbols],
            corrections: vec![Complex32::ONE; format.symbols],
            gain_errors: vec![Block::default(); format.carriers],
            summed_errors: vec![ZERO; format.carriers],
            format,
            settings,
        }
    }

    /// The points of a turn that took in every symbol, in the order of their bits.
    pub fn points(&mut self) -> &[Complex32] {
        let points = self.format.points();
        for (strip, rows) in self.points.chunks_exact(points).zip(self.point_rows.chunks_mut(LANES * points))
        {
            strip::scatter(strip, rows);
        }
        &self.point_rows
    }

    /// The SNR of those points, by their energy.
    pub fn snr(&self) -> f32 {
        let energy: f32 = self.energies.iter().map(|symbol| symbol.energy).sum();
        snr_of_points(energy / self.point_rows.len() as f32)
    }

    /// How much the points' energy shows of a channel that changes; see [`unsteadiness`].
    pub fn unsteadiness(&self) -> f32 {
        unsteadiness(&self.energies, self.format.points())
    }

    /// Finds the points. Given a prior, it tracks the clock as well, and returns its error.
    pub fn despread(&mut self, turn: &mut Turn, clock: Option<ClockPrior>) -> Option<f64> {
        let format = self.format.clone();
        self.corrections.fill(Complex32::ONE);
        match turn.channels {
            Channels::HoldStill => turn.take_still_gains(&format),
            Channels::Fade => self.take_fading_gains(turn, turn.gains.fading.len() / format.carriers),
        }
        let leads_slips = clock.is_some_and(|prior| !prior.keeps_slips);
        let mut clock = clock.map(|prior| ClockTracker::new(&format, prior, &turn.estimate.gains));
        for strip in turn.strips() {
            let symbols = strip * LANES..turn.symbols.end.min((strip + 1) * LANES);
            if let Some(clock) = clock.as_ref().filter(|_| leads_slips) {
                forecast_slips(clock, &mut turn.estimate.slips_samples[symbols.clone()]);
            }
            let (view, canceller) = turn.view(&format, strip);
            canceller.observe(&view, &mut self.cells[strip * format.carriers..][..format.carriers]);
            let mut sums = self.despread_strip(turn, strip);
            for (lane, symbol) in symbols.clone().enumerate() {
                if let Some(clock) = &mut clock {
                    let error_samples = clock.forecast(1) - turn.estimate.slips_samples[symbol];
                    if leads_slips && error_samples.abs() > SLIP_TOLERANCE_SAMPLES {
                        self.slip_anew(turn, clock, symbol..symbols.end);
                        sums = self.despread_strip(turn, strip);
                    }
                    clock.update(turn.estimate.slips_samples[symbol], sums.energy[lane], sums.slope[lane]);
                }
                self.energies[symbol] =
                    SymbolEnergy { expected_snr: sums.snr[lane], energy: sums.energy[lane] };
            }
        }
        let samples_per_symbol = clock?.samples_per_symbol();
        for (symbol, slip) in turn.estimate.slips_samples.iter_mut().enumerate() {
            *slip = samples_per_symbol * format.data_since_reference(symbol);
        }
        Some(samples_per_symbol / format.symbol_samples() as f64)
    }

    fn despread_strip(&mut self, turn: &mut Turn, strip: usize) -> Despread {
        let format = &*self.format;
        let spreader = &format.spreaders[turn.user];
        let (view, canceller) = turn.view(format, strip);
        MatchedFilter { spreader, gains: view.gains, precisions: canceller.precisions(strip) }.despread(
            &self.cells[strip * format.carriers..][..format.carriers],
            &mut self.points[strip * format.points()..][..format.points()],
        )
    }

    /// Gives `symbols`, which lie in one strip, the slips that the clock now expects.
    fn slip_anew(&mut self, turn: &mut Turn, clock: &ClockTracker, symbols: Range<usize>) {
        let mut tilts = Tones::default();
        for (ahead, symbol) in (1..).zip(symbols.clone()) {
            let slip = &mut turn.estimate.slips_samples[symbol];
            let tilt = self.format.delay(clock.forecast(ahead) - *slip);
            tilts.start_turns[symbol % LANES] = tilt.start_turns as f32;
            tilts.step_turns[symbol % LANES] = tilt.step_turns as f32;
            *slip = clock.forecast(ahead);
        }
        let carriers = self.format.carriers;
        tilts.undo(&mut self.cells[symbols.start / LANES * carriers..][..carriers]);
    }

    /// Makes the gains of the turn's strips from the tracker's taps, from strip `first` on.
    fn take_fading_gains(&mut self, turn: &mut Turn, first: usize) {
        let carriers = self.format.carriers;
        for strip in first..turn.strips().end {
            let gains = &mut turn.gains.fading;
            gains.resize(gains.len().max((strip + 1) * carriers), Block::default());
            self.fading.gains(turn.user, strip, &mut gains[strip * carriers..][..carriers]);
        }
    }

    /// Finds every symbol's phase afresh, and turns the points by what they lacked.
    pub fn track_phase(&mut self, estimate: &mut Estimate) {
        let format = &*self.format;
        let rate_turns = estimate.coarse_offset.centre * format.symbol_turns();
        let predicted = |symbol| rate_turns * format.data_since_reference(symbol);
        self.phase.clear();
        for (strip, points) in self.points.chunks_exact(format.points()).enumerate() {
            let harmonics = harmonics(format.link.modulation, points);
            for (lane, symbol) in (strip * LANES..format.symbols).take(LANES).enumerate() {
                self.phase.push(harmonics.lane(lane), estimate.turns[symbol] - predicted(symbol));
            }
        }
        let preamble_snr = f64::from(vector::energy(&estimate.gains) / estimate.preamble.noise_power);
        let walk = self.settings.linewidth_cycles * format.symbol_samples() as f64 / TAU;
        let prior = PhasePrior {
            variance: 1.0 / (1.0 + 2.0 * preamble_snr) / (TAU * TAU),
            // Phase noise within the preamble passes for an offset.
            rate_variance: estimate.coarse_offset.variance * format.symbol_turns().powi(2)
                + walk / format.preamble_symbols as f64,
            walk,
            lead_symbols: format.data_since_reference(0),
        };
        match self.settings.tracker {
            TrackerKind::None => return,
            TrackerKind::Causal => self.phase.filter(prior),
            TrackerKind::Frame => {
                estimate.offset_subcarriers = (rate_turns + self.phase.smooth(prior)) / format.symbol_turns();
            }
        }
        for (symbol, (turns, departure)) in estimate.turns.iter_mut().zip(self.phase.path()).enumerate() {
            let tracked = predicted(symbol) + departure;
            self.corrections[symbol] = phasor(*turns - tracked);
            *turns = tracked;
        }
        for (points, corrections) in
            self.points.chunks_exact_mut(format.points()).zip(self.corrections.chunks(LANES))
        {
            strip::multiply(points, &Block::of(corrections));
        }
    }

    /// Takes the coded `bits` of an intact packet for the points. Where they show that the phase
    /// tracker has slipped, and `points` was called in this turn, they set it right.
    pub fn take_certain(&mut self, turn: &mut Turn, bits: &[u8]) {
        let points = self.format.points();
        self.sent.clear();
        self.sent.extend(self.format.link.modulation.map(bits));
        for (rows, strip) in self.sent.chunks(LANES * points).zip(self.points.chunks_exact_mut(points)) {
            strip::gather(rows, strip);
        }
        if turn.channels == Channels::Fade || self.settings.tracker == TrackerKind::None {
            return;
        }
        for (symbol, (seen, sent)) in self.point_rows.chunks(points).zip(self.sent.chunks(points)).enumerate()
        {
            let agreement = vector::correlate(seen, sent);
            let magnitude = agreement.norm_sqr().sqrt();
            if 2.0 * (magnitude - agreement.re) > OVERRULING_EVIDENCE {
                turn.estimate.turns[symbol] += f64::from(agreement.arg()) / TAU;
                self.corrections[symbol] *= agreement.conj() / magnitude;
            }
        }
    }

    /// Hands the canceller the user's chips: exact ones if its points are `certain`, else soft
    /// ones. Before that, the chips may serve as pilots for the channel.
    pub fn feed_back(&mut self, turn: &mut Turn, certain: bool) {
        let format = self.format.clone();
        let track_channel = self.settings.track_channel;
        let mut information = 0.0;
        for strip in turn.strips() {
            if track_channel && (strip == 0 || turn.channels == Channels::Fade) {
                strip::clear(&mut self.gain_errors);
            }
            let points = &self.points[strip * format.points()..][..format.points()];
            let spreader = &format.spreaders[turn.user];
            let (view, canceller) = turn.view(&format, strip);
            let weights =
                MatchedFilter { spreader, gains: view.gains, precisions: canceller.precisions(strip) }
                    .respread(
                        if certain {
                            Points::Certain(points)
                        } else {
                            Points::Soft(points, format.link.modulation)
                        },
                        &Block::of(&self.corrections[strip * LANES..]),
                        &mut self.cells[strip * format.carriers..][..format.carriers],
                        track_channel.then_some(&mut self.gain_errors),
                    );
            information += weights.iter().sum::<f32>();
            if track_channel && turn.channels == Channels::Fade {
                self.fading.read(turn.user, strip, &self.gain_errors, weights);
            }
        }
        match turn.channels {
            _ if !track_channel => {}
            Channels::HoldStill => self.refit(turn, information / format.carriers as f32),
            Channels::Fade => {
                self.fading.smooth(turn.user, turn.symbols.clone());
                self.take_fading_gains(turn, turn.strips().start);
            }
        }
        let for_good = certain && turn.channels == Channels::HoldStill;
        for strip in turn.strips() {
            let (view, canceller) = turn.view(&format, strip);
            canceller.replace(&view, &self.cells[strip * format.carriers..][..format.carriers], for_good);
        }
        let preamble = turn.estimate.preamble.offset;
        if !certain
            && turn.channels == Channels::HoldStill
            && self.settings.tracker == TrackerKind::Frame
            && preamble.variance > SURE_OFFSET.powi(2)
            && let Some(seen) = turn.canceller.offset_within_symbols(turn.estimate)
        {
            turn.estimate.coarse_offset = preamble.and(seen);
        }
    }

    /// Estimates a still channel from the preamble and from data that hold `information` on each gain.
    fn refit(&mut self, turn: &mut Turn, information: f32) {
        let Estimate { gains, preamble, paths_samples, .. } = turn.estimate;
        let information = information * turn.gains.kept_amplitude.powi(2);
        let noise_power = (information + preamble.noise_power.recip()).recip();
        strip::sum_rows(&self.gain_errors, &mut self.summed_errors);
        vector::multiply_conj(&mut self.summed_errors, &self.format.spreaders[turn.user].signs);
        vector::scale(gains, information * noise_power);
        vector::add_scaled(gains, &self.summed_errors, (turn.gains.kept_amplitude * noise_power).into());
        vector::add_scaled(gains, &preamble.gains, (noise_power / preamble.noise_power).into());
        *paths_samples = self.fit.smooth(gains, noise_power).paths_samples;
        turn.take_still_gains(&self.format);
    }

    /// Takes `estimate` back to what the preamble says, as the start of a channel that fades.
    pub fn start_fading(&mut self, user: usize, estimate: &mut Estimate, symbols: Range<usize>) {
        estimate.gains.clone_from(&estimate.preamble.gains);
        estimate.paths_samples =
            self.fit.smooth(&mut estimate.gains, estimate.preamble.noise_power).paths_samples;
        estimate.offset_subcarriers = estimate.preamble.offset.centre;
        estimate.extrapolate(&self.format, estimate.offset_subcarriers);
        self.fading.start(user, estimate, symbols);
    }
}

fn forecast_slips(clock: &ClockTracker, slips_samples: &mut [f64]) {
    (1..).zip(slips_samples).for_each(|(ahead, slip)| *slip = clock.forecast(ahead));
}
