//! Detection: users take turns, strongest first, each seen with the others' estimates removed.
//!
//! A user whose CRC passes is subtracted exactly and takes no more turns.

use super::canceller::Canceller;
use super::clock::ClockPrior;
use super::ese::Ese;
use super::format::Format;
use super::resynthesis::Resynthesis;
use super::settings::{Design, Settings, TrackerKind};
use super::user_pass::{Turn, UserPass};
use super::values::{Burst, Estimated, Spectra};
use crate::dsp::{Complex32, to_db, vector};
use crate::link::Decoder;
use crate::waveform::{Frame, Knowledge, SoftBits, Stage, UserFrame};
use std::sync::Arc;

/// An iteration that explains less than this share of what was left is the last but one.
const MIN_PROGRESS: f32 = 2e-3;
/// How far terminals' clocks may be from the strongest one's. Their carriers are within a
/// subcarrier of each other, and come from the same crystals.
const CLOCK_SPREAD: f64 = 5e-6;
const SHOWN_POINTS: usize = 256;

struct Detection {
    format: Arc<Format>,
    settings: Settings,
    canceller: Box<dyn Canceller>,
    pass: UserPass,
    decoder: Decoder,
    bits: Vec<u8>,
}

impl Detection {
    fn new(design: &Design, canceller: Box<dyn Canceller>) -> Self {
        let Design { format, mut settings } = design.clone();
        if settings.known == Knowledge::Everything {
            (settings.tracker, settings.track_channel) = (TrackerKind::None, false);
        }
        Self {
            canceller,
            pass: UserPass::new(format.clone(), settings),
            decoder: Decoder::new(format.layout.codec.clone()),
            bits: Vec::new(),
            format,
            settings,
        }
    }

    /// Gives a turn to each user that is not decoded yet. Returns whether any still is not.
    fn iterate(
        &mut self,
        burst: &mut Burst,
        users: &mut [UserFrame],
        clock: &mut ClockPrior,
        last: bool,
    ) -> bool {
        let Settings { tracker, early_stop, track_channel, .. } = self.settings;
        let tracking = tracker != TrackerKind::None;
        let mut undecoded = burst.active.iter().filter(|&&user| !users[user].packet.is_intact()).count();
        for slot in 0..burst.active.len() {
            let user = burst.active[slot];
            let output = &mut users[user];
            if output.packet.is_intact() {
                continue;
            }
            let kept_amplitude = self.canceller.select(burst, user);
            let (estimate, canceller) = (&mut burst.estimates[user], &mut *self.canceller);
            let mut turn = Turn { user, estimate, canceller, kept_amplitude };
            let clock_error =
                self.pass.despread(&mut turn, (tracking && clock.deviation > 0.0).then_some(*clock));
            if let Some(error) = clock_error.filter(|_| slot == 0) {
                *clock = ClockPrior { error, deviation: clock.deviation.min(CLOCK_SPREAD) };
            }
            if tracking {
                self.pass.track_phase(turn.estimate);
            }
            write_points(&self.format, self.pass.points(), output);
            if early_stop {
                self.decoder.decode(user, &output.llrs, &mut output.packet);
            }
            let intact = output.packet.is_intact();
            undecoded -= usize::from(intact);
            if undecoded == 0 || (last && slot + 1 == burst.active.len()) {
                break;
            }
            if intact {
                self.format.layout.codec.encode(user, &output.packet, &mut self.bits);
            }
            self.pass.feed_back(&mut turn, intact.then_some(&self.bits), track_channel);
        }
        undecoded > 0
    }

    fn detect(&mut self, frame: &mut Frame, burst: &mut Burst) {
        if burst.active.is_empty() {
            return;
        }
        let power = |user: &usize| burst.estimates[*user].power();
        burst.active.sort_unstable_by(|a, b| power(b).total_cmp(&power(a)));
        self.canceller.start(burst);
        let mut clock = ClockPrior { error: 0.0, deviation: self.settings.clock_error };
        let (mut unexplained, mut stalled) = (f32::INFINITY, false);
        for iteration in 1..=self.settings.iterations {
            let last = stalled || iteration == self.settings.iterations;
            if !self.iterate(burst, &mut frame.users, &mut clock, last) || last {
                break;
            }
            let before = std::mem::replace(&mut unexplained, self.canceller.unexplained());
            let progressed = unexplained < (1.0 - MIN_PROGRESS) * before;
            stalled = self.settings.early_stop && !progressed;
        }
        burst
            .active
            .iter()
            .for_each(|&user| write_measurements(&self.format, burst, user, &mut frame.users[user]));
    }
}

fn write_points(format: &Format, points: &[Complex32], output: &mut UserFrame) {
    output.llrs.resize(format.layout.codec.coded_bits(), 0.0);
    format.link.modulation.demap(points, &[], &mut output.llrs);
    // A matched filter's output has a mean energy of snr² + snr, and an amplitude of snr.
    let snr = (vector::energy(points) / points.len() as f32 + 0.25).sqrt() - 0.5;
    let shown = points.iter().step_by(points.len().div_ceil(SHOWN_POINTS));
    output.forget_symbols();
    output.note_symbols(points.iter().map(|point| point / snr.max(f32::EPSILON)));
    *output.iterations.get_or_insert(0) += 1;
    output.constellation.clear();
    output.constellation.extend(shown.map(|point| point / snr.max(f32::EPSILON)));
}

fn write_measurements(format: &Format, burst: &Burst, user: usize, output: &mut UserFrame) {
    let (estimate, advance) = (&burst.estimates[user], burst.advance_samples);
    output.snr_db = Some(to_db(f64::from(estimate.power() / burst.noise_power)) as f32);
    output.cfo_cycles = Some(estimate.offset_subcarriers / format.fft_size as f64);
    let response = &mut output.response;
    (response.first_cycles, response.step_cycles) = format.frequencies();
    response.at_sample = format.reference_sample(advance);
    response.gains.clone_from(&estimate.gains);
    format.delay(-advance as f64).rotate(&mut response.gains);
    // The paths' centre of gravity, which a stray weak one hardly moves.
    let step = vector::correlate(&response.gains[1..], &response.gains);
    output.delay_samples = -f64::from(step.arg()) / std::f64::consts::TAU / response.step_cycles;
}

/// The stage `resynthesis+fft+despreading`: a loop that rebuilds each user in time, at its own
/// offset, and subtracts it.
pub struct ResynthesisDetection(Detection);

impl ResynthesisDetection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Detection::new(design, Box::new(Resynthesis::new(design.format.clone()))))
    }
}

impl Stage for ResynthesisDetection {
    type Input = Estimated;
    type Output = SoftBits<Estimated>;

    fn process(&mut self, Estimated(mut work): Estimated) -> SoftBits<Estimated> {
        self.0.detect(&mut work.frame, &mut work.state);
        SoftBits(Estimated(work))
    }
}

/// The stage `ese+despreading`: the paper's loop between the elementary signal estimator and each
/// user's despreader.
pub struct EseDetection(Detection);

impl EseDetection {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        Self(Detection::new(design, Box::new(Ese::new(design.format.clone()))))
    }
}

impl Stage for EseDetection {
    type Input = Spectra;
    type Output = SoftBits<Spectra>;

    fn process(&mut self, Spectra(mut work): Spectra) -> SoftBits<Spectra> {
        self.0.detect(&mut work.frame, &mut work.state);
        SoftBits(Spectra(work))
    }
}
