//! Follows a channel that changes within the frame, with the user's own chips for pilots.
//!
//! The channel is a row of taps in each symbol. The chips say what is wrong with each cell's gain;
//! an inverse FFT turns that into a reading of every tap; [`TapSmoother`] smooths the readings along
//! the frame and forecasts the symbols to come; and an FFT gives the gains again. Phase noise and the
//! clock's slip are taken for fading too.

use super::doppler::{FadingModel, Readings, TapSmoother};
use crate::dsp::simd::*;
use crate::dsp::strip::{self, PerLane, StripFft};
use crate::dsp::{Complex32, Fft, ZERO, vector};
use crate::waveform::common::delays::copy_delays;
use crate::waveform::idma::format::Format;
use crate::waveform::idma::settings::Settings;
use crate::waveform::idma::values::Estimate;
use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

/// Taps are kept this far on either side of the preamble's paths, for the tails of paths between
/// samples. The clock's slip is added.
const MARGIN_SAMPLES: f64 = 6.0;
/// Readings this many symbols before those being worked on are forgotten.
const MEMORY_SYMBOLS: usize = 32;
/// Each tap is allowed this share of its neighbours' power, so that a path can drift into it.
const NEIGHBOUR_SHARE: f32 = 0.1;
/// Each is also allowed this share of all taps' power, so that a path can rise out of a fade.
const FLOOR_SHARE: f32 = 3e-4;

/// What is known of one user's taps.
#[derive(Clone, Default)]
struct Track {
    /// Where the FFT keeps each tap's delay.
    places: Vec<u16>,
    /// Taps in a row: a multiple of sixteen.
    width: usize,
    /// A row for the preamble, then one for each data symbol.
    readings: Vec<Complex32>,
    informations: Vec<f32>,
    /// A row for each data symbol.
    taps: Vec<Complex32>,
}

pub struct FadingTracker {
    format: Arc<Format>,
    model: FadingModel,
    margin_samples: f64,
    tracks: Vec<Track>,
    smoother: TapSmoother,
    fft: Fft,
    response: Vec<Complex32>,
    strip_fft: StripFft,
    spectrum: Vec<Block>,
    tap_strip: Vec<Block>,
    measured_powers: Vec<f32>,
    powers: Vec<f32>,
}

impl FadingTracker {
    pub fn new(format: Arc<Format>, settings: &Settings) -> Self {
        let symbol_samples = format.symbol_samples() as f64;
        // Mean squares: of Jakes's spectrum, and of the shifts that a slip gives across the band.
        let by_motion = settings.doppler_cycles.powi(2) / 2.0;
        let by_clock = (settings.clock_error * format.layout.bandwidth).powi(2) / 12.0;
        let slip_samples = settings.clock_error * format.layout.frame_samples as f64;
        Self {
            model: FadingModel {
                radians: TAU * symbol_samples * (by_motion + by_clock).sqrt(),
                walk: TAU * symbol_samples * settings.linewidth_cycles,
            },
            margin_samples: MARGIN_SAMPLES + slip_samples.min(format.prefix_samples as f64),
            tracks: vec![Track::default(); format.link.users],
            smoother: TapSmoother::default(),
            fft: Fft::new(format.fft_size),
            response: Vec::new(),
            strip_fft: StripFft::new(format.fft_size),
            spectrum: Vec::new(),
            tap_strip: Vec::new(),
            measured_powers: Vec::new(),
            powers: Vec::new(),
            format,
        }
    }

    /// How far a tap turns in a symbol, as the root of the mean square.
    pub fn radians_per_symbol(&self) -> f64 {
        self.model.radians
    }

    /// Starts `user`'s taps from its preamble, and forecasts them as far as the end of `symbols`.
    pub fn start(&mut self, user: usize, estimate: &Estimate, symbols: Range<usize>) {
        let format = &self.format;
        let size = format.fft_size;
        let (earliest, latest) = estimate.paths_samples;
        let span = (latest - earliest + 2.0 * self.margin_samples) as usize + 1;
        let track = &mut self.tracks[user];
        track.width = span.next_multiple_of(LANES).min(size / LANES * LANES);
        let first_delay = ((earliest + latest - track.width as f64) / 2.0).ceil() as isize;
        let places =
            self.strip_fft.places().iter().cycle().skip(first_delay.rem_euclid(size as isize) as usize);
        track.places.clear();
        track.places.extend(places.take(track.width));
        let rows = format.strips() * LANES;
        track.readings.clear();
        track.readings.resize((1 + rows) * track.width, ZERO);
        track.informations.clear();
        track.informations.resize(1 + rows, 0.0);
        track.taps.resize(rows * track.width, ZERO);

        self.response.clone_from(&estimate.preamble.gains);
        self.response.resize(size, ZERO);
        self.fft.inverse(&mut self.response);
        vector::scale(&mut self.response, (size as f32).recip());
        copy_delays(&self.response, first_delay, &mut track.readings[..track.width]);
        track.informations[0] =
            (size * size) as f32 / (format.carriers as f32 * estimate.preamble.noise_power);
        self.spectrum.resize(size, Block::default());
        self.smooth(user, symbols);
    }

    /// Reads the taps of `strip` off its weighted `gain_errors`, whose weights sum to `weights`.
    pub fn read(&mut self, user: usize, strip: usize, gain_errors: &[Block], weights: PerLane) {
        let format = &self.format;
        let size = format.fft_size;
        let signs = &format.spreaders[user].signs[..];
        let (bins, guard) = self.spectrum.split_at_mut(format.carriers);
        strip::clear(guard);
        vectorised!(move |simd| for (k, bin) in bins.iter_mut().enumerate() {
            bin.set(gain_errors[k].get(simd).mul_conj(Lanes::splat(simd, signs[k])));
        });
        self.strip_fft.inverse(&mut self.spectrum);

        let track = &mut self.tracks[user];
        let width = track.width;
        self.tap_strip.resize(width, Block::default());
        strip::pick(&self.spectrum, &track.places, &mut self.tap_strip);
        let readings = &mut track.readings[(1 + strip * LANES) * width..][..LANES * width];
        strip::scatter(&self.tap_strip, readings);
        // Nearly all of the errors' energy is noise, and each tap gets as much.
        let noise_energies = strip::energies(gain_errors);
        for (lane, reading) in readings.chunks_exact_mut(width).enumerate() {
            let symbol = strip * LANES + lane;
            let gain = weights[lane] * size as f32 / format.carriers as f32;
            let information = gain * gain / noise_energies[lane];
            let is_usable = information.is_normal() && gain.is_normal();
            track.informations[1 + symbol] = if is_usable { information } else { 0.0 };
            if is_usable {
                vector::scale(reading, gain.recip());
                vector::add_scaled(reading, &track.taps[symbol * width..][..width], Complex32::ONE);
            } else {
                reading.fill(ZERO);
            }
        }
    }

    /// Finds the taps of `symbols` anew from the readings so far, and forecasts the strip after them.
    pub fn smooth(&mut self, user: usize, symbols: Range<usize>) {
        let end = (symbols.end.div_ceil(LANES) + 1).min(self.format.strips()) * LANES;
        let rows = symbols.start.saturating_sub(MEMORY_SYMBOLS)..1 + end;
        self.weigh_taps(user, rows.clone());
        let track = &mut self.tracks[user];
        let readings = Readings {
            powers: &self.powers,
            rows: &track.readings[rows.start * track.width..rows.end * track.width],
            informations: &track.informations[rows.clone()],
            lead_symbols: if rows.start == 0 { self.format.data_since_reference(0) } else { 1.0 },
        };
        let taps = &mut track.taps[symbols.start * track.width..end * track.width];
        self.smoother.smooth(self.model, &readings, taps);
    }

    /// Sets `powers` to what each tap may be expected to have, by its readings in `rows`.
    fn weigh_taps(&mut self, user: usize, rows: Range<usize>) {
        let track = &self.tracks[user];
        let measured = &mut self.measured_powers;
        measured.clear();
        measured.resize(track.width, 0.0);
        let mut weights = f32::MIN_POSITIVE;
        for row in rows.filter(|&row| track.informations[row] > 0.0) {
            let reading = &track.readings[row * track.width..][..track.width];
            let noise_power = track.informations[row].recip();
            // Rows count alike, unless their noise rivals the taps.
            let weight =
                (1.0 - track.width as f32 * noise_power / vector::energy(reading)).clamp(0.01, 1.0).powi(2);
            measured
                .iter_mut()
                .zip(reading)
                .for_each(|(sum, tap)| *sum += weight * (tap.norm_sqr() - noise_power));
            weights += weight;
        }
        measured.iter_mut().for_each(|power| *power = (*power / weights).max(0.0));
        let floor = FLOOR_SHARE * measured.iter().sum::<f32>();
        let at = |tap: usize| measured.get(tap).copied().unwrap_or(0.0);
        self.powers.clear();
        self.powers.extend(
            (0..track.width)
                .map(|tap| at(tap) + NEIGHBOUR_SHARE * (at(tap.wrapping_sub(1)) + at(tap + 1)) + floor),
        );
    }

    /// Writes the gains of `strip`, times the chips' signs.
    pub fn gains(&mut self, user: usize, strip: usize, gains: &mut [Block]) {
        let track = &self.tracks[user];
        self.tap_strip.resize(track.width, Block::default());
        strip::gather(&track.taps[strip * LANES * track.width..], &mut self.tap_strip);
        strip::clear(&mut self.spectrum);
        for (&place, &taps) in track.places.iter().zip(&self.tap_strip) {
            self.spectrum[usize::from(place)] = taps;
        }
        self.strip_fft.forward(&mut self.spectrum);
        let signs = &self.format.spreaders[user].signs[..];
        let bins = &self.spectrum[..];
        vectorised!(move |simd| for (k, gain) in gains.iter_mut().enumerate() {
            gain.set(bins[k].get(simd) * Lanes::splat(simd, signs[k]));
        })
    }

    /// The power of `user`'s taps in a `symbol` that has been smoothed or forecast.
    pub fn power(&self, user: usize, symbol: usize) -> f32 {
        let track = &self.tracks[user];
        vector::energy(&track.taps[symbol * track.width..][..track.width])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::strip::{rows_of, strips_of};
    use crate::dsp::{error_db, phasor, random};
    use crate::waveform::idma::format::tests::format;
    use crate::waveform::idma::settings::tests::settings;

    /// Two paths between samples, turning opposite ways by 0.9 turns over the frame. Each cell is a
    /// pilot 10 dB above its noise.
    #[test]
    fn the_gains_of_moving_paths_are_found_far_below_the_noise() {
        const NOISE_POWER: f32 = 0.1;
        let format = Arc::new(format("fft_size = 256\nsymbols = 32"));
        let carriers = format.carriers;
        let gains_at = |symbols: f64| {
            let mut gains = vec![ZERO; carriers];
            format.delay(9.3).add_to(&mut gains, phasor(0.025 * symbols) * 0.8);
            format.delay(14.6).add_to(&mut gains, phasor(-0.025 * symbols) * 0.6);
            gains
        };
        let mut truth: Vec<_> =
            (0..32).flat_map(|symbol| gains_at(format.data_since_reference(symbol))).collect();
        truth.chunks_mut(carriers).for_each(|gains| vector::multiply(gains, &format.spreaders[2].signs));
        let mut pilots = truth.clone();
        let noise = random::noise(&mut random::stream(1, &[]), truth.len());
        vector::add_scaled(&mut pilots, &noise, NOISE_POWER.sqrt().into());

        let mut estimate = Estimate { paths_samples: (9.0, 15.0), ..Estimate::default() };
        estimate.preamble.gains = gains_at(0.0);
        estimate.preamble.noise_power = NOISE_POWER;
        let mut tracker = FadingTracker::new(format.clone(), &settings(&format, "doppler_hz = 1200"));
        tracker.start(2, &estimate, 0..32);
        let mut gains = vec![Block::default(); 2 * carriers];
        let mut errors_db = Vec::new();
        for _ in 0..3 {
            gains.chunks_mut(carriers).enumerate().for_each(|(strip, gains)| tracker.gains(2, strip, gains));
            let mut errors = rows_of(&gains, carriers, 32);
            errors_db.push(error_db(&errors, &truth));
            errors.iter_mut().zip(&pilots).for_each(|(gain, pilot)| *gain = (pilot - *gain) / NOISE_POWER);
            for (strip, errors) in strips_of(&errors, carriers).chunks(carriers).enumerate() {
                tracker.read(2, strip, errors, [carriers as f32 / NOISE_POWER; LANES]);
            }
            tracker.smooth(2, 0..32);
        }
        assert!(errors_db[0] > -3.0 && errors_db[2] < -22.0, "{errors_db:?}");
    }
}
