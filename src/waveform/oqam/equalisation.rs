//! The loop over the data symbols: analysis, equaliser, tracking and soft bits.
//!
//! The analysis bank is inside this loop because the tracker moves its windows.

use super::demodulator::Demodulator;
use super::format::Format;
use super::hit_weights::HitWeights;
use super::phase_grid;
use super::settings::{Design, Equaliser, Tracking};
use super::tracker::Tracker;
use super::values::{Burst, Cells, Estimated, Rows};
use super::watch::Watch;
use crate::dsp::simd::LANES;
use crate::dsp::{Complex32, Tone, ZERO};
use crate::link::Decoder;
use crate::waveform::common::erasure::Erasure;
use crate::waveform::stage::Effort;
use crate::waveform::{Frame, Packets, SoftBits, Stage, UserFrame};
use std::sync::Arc;

const CONSTELLATION_POINTS: usize = 256;
/// Of a frame's jumps, this many are tried with both signs.
const MAX_DOUBTED_JUMPS: u32 = 2;

/// Where a symbol's cells come from.
#[derive(Clone, Copy)]
enum Source {
    Bank,
    /// An earlier stage has analysed them all.
    Cells,
}

/// What a pass over the symbols allows for.
enum Care<'a> {
    Plain,
    Jumps(&'a mut Watch),
    Fading,
}

/// The stage `polyphase+one-tap+tracking` or `frequency-spreading+tracking`. It leaves a user alone
/// whose packet is intact already.
pub struct Equalisation {
    format: Arc<Format>,
    demodulator: Demodulator,
    tracker: Tracker,
    is_tracked: bool,
    hit_weights: HitWeights,
    erasure: Option<Erasure>,
    rows: Rows,
    matched: Vec<Complex32>,
}

impl Equalisation {
    /// One tap for each subcarrier, behind the polyphase bank.
    pub fn one_tap(design: &Design) -> Self {
        Self::new(design, Equaliser::OneTap)
    }

    /// A bank that equalises inside each subcarrier.
    pub fn frequency_spreading(design: &Design) -> Self {
        Self::new(design, Equaliser::FrequencySpreading)
    }

    fn new(design: &Design, equaliser: Equaliser) -> Self {
        let Design { format, settings } = design.clone();
        let row = vec![ZERO; format.carriers.next_multiple_of(LANES)];
        Self {
            demodulator: Demodulator::new(format.clone(), equaliser),
            tracker: Tracker::new(format.clone(), settings),
            is_tracked: settings.tracking() != Tracking::None,
            hit_weights: HitWeights::new(format.clone()),
            erasure: settings.erases_spurs.then(Erasure::default),
            rows: [row.clone(), row.clone()],
            matched: row,
            format,
        }
    }

    fn report(&self, user: usize, burst: &Burst, report: &mut UserFrame) {
        let format = &*self.format;
        let response = &mut report.response;
        (response.first_cycles, response.step_cycles) = (format.first_cycles(user), format.spacing_cycles());
        response.at_sample = report.delay_samples + format.symbol_centre(format.symbols - 1);
        self.tracker.report(&mut response.gains);
        Tone::new(0.0, -response.step_cycles * report.delay_samples).rotate(&mut response.gains);
        report.cfo_cycles = Some(burst.cfo_cycles + self.tracker.mean_cfo_cycles(response.first_cycles));
    }

    fn equalise(&mut self, frame: &mut Frame, burst: &Burst, source: Source, mut care: Care) {
        let Some(user) = frame.only_user else { return };
        let format = &*self.format;
        let report = &mut frame.users[user];
        if !report.present || report.packet.is_intact() {
            return;
        }
        let told_channel = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        self.demodulator.design(burst);
        self.tracker.start(burst);
        if let Care::Fading = care {
            self.tracker.follow_fading();
        }
        report.constellation.clear();
        report.forget_symbols();
        *report.iterations.get_or_insert(0) += 1;
        // Whole vectors of soft bits are written, and the excess is overwritten or cut off.
        let coded_bits = format.layout.codec.coded_bits();
        let cell_bits = format.link.modulation.bits_per_symbol();
        report.llrs.resize(coded_bits + LANES * cell_bits, 0.0);
        for symbol in 0..format.symbols {
            let now = format.symbol_centre(symbol);
            if let Some(hints) = told_channel {
                self.tracker.change_gains(|gains| {
                    hints.response(user, now, format.first_cycles(user), format.spacing_cycles(), gains);
                    Tone::new(burst.cfo_cycles * (format.reference_sample() - now), 0.0).rotate(gains);
                });
            }
            let shift_samples = self.tracker.predict(now);
            match source {
                Source::Bank => {
                    self.demodulator.symbol(&burst.baseband, symbol, shift_samples, &mut self.rows)
                }
                Source::Cells => self.rows.clone_from(&burst.cells[symbol]),
            }
            let centre = frame.margin_samples as f64 + report.delay_samples + now;
            let weights = self.hit_weights.of_symbol(&frame.hits, centre, user, burst, self.tracker.snrs());
            self.tracker.apply_taps(&mut self.rows, self.demodulator.row_lag_samples());
            if self.is_tracked
                && weights.is_none()
                && let Some(turn) =
                    phase_grid::align(format.link.modulation, self.tracker.snrs(), &mut self.rows)
            {
                self.tracker.change_gains(|gains| gains.iter_mut().for_each(|gain| *gain *= turn));
            }
            let mut doubt = None;
            if let Care::Jumps(watch) = &mut care {
                watch.correct(&mut self.rows);
                doubt = weights.is_none().then(|| watch.judge(&mut self.rows, self.tracker.snrs())).flatten();
            }
            match (weights, doubt) {
                (Some(weights), _) => self.tracker.discount(&mut self.rows, weights.iter().copied()),
                (None, Some(weight)) => self.tracker.discount(&mut self.rows, std::iter::repeat(weight)),
                (None, None) => {}
            }
            self.tracker.learn(&self.rows, &mut self.matched);
            let llrs = &mut report.llrs[symbol * format.carriers * cell_bits..];
            format.link.modulation.demap(&self.matched, self.tracker.snrs(), llrs);
            let cells = self.matched[..format.carriers].iter().zip(self.tracker.snrs());
            let symbols = cells.map(|(cell, snr)| cell / snr.max(1e-6));
            report.note_symbols(symbols.clone());
            if (format.symbols - 1 - symbol) * format.carriers < CONSTELLATION_POINTS {
                report.constellation.extend(symbols);
            }
            if weights.is_some() || doubt.is_some() {
                self.tracker.measure_snrs();
            }
            self.tracker.refresh();
        }
        report.llrs.truncate(coded_bits);
        if let Some(erasure) = &mut self.erasure {
            erasure.apply(self.tracker.misfits(), format.symbols, &mut report.llrs);
        }
        self.report(user, burst, report);
    }
}

impl Stage for Equalisation {
    type Input = Estimated;
    type Output = SoftBits<Estimated>;

    fn process(&mut self, Estimated(mut work): Estimated) -> SoftBits<Estimated> {
        self.equalise(&mut work.frame, &work.state, Source::Bank, Care::Plain);
        SoftBits(Estimated(work))
    }
}

/// The stage `one-tap`: the paper's equaliser, on cells whose windows nothing can move any more.
pub struct OneTap(Equalisation);

impl OneTap {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let mut design = design.clone();
        design.settings.wanted_tracking = Tracking::None;
        Self(Equalisation::one_tap(&design))
    }
}

impl Stage for OneTap {
    type Input = Cells;
    type Output = SoftBits<Cells>;

    fn process(&mut self, Cells(mut work): Cells) -> SoftBits<Cells> {
        self.0.equalise(&mut work.frame, &work.state, Source::Cells, Care::Plain);
        SoftBits(Cells(work))
    }
}

/// The stage `frequency-spreading-retry`: the dearer equaliser, for a packet that has failed. It
/// also looks out for steps in phase or gain, bursts that the front end has let through, and fast fading.
pub struct Retry {
    equalisation: Equalisation,
    decoder: Decoder,
}

impl Retry {
    /// For the receiver that `design` describes.
    pub fn new(design: &Design) -> Self {
        let decoder = Decoder::new(design.format.layout.codec.clone());
        Self { equalisation: Equalisation::frequency_spreading(design), decoder }
    }

    /// Whether the pass gave an intact packet.
    fn attempt(&mut self, frame: &mut Frame, burst: &Burst, user: usize, care: Care) -> bool {
        self.equalisation.equalise(frame, burst, Source::Bank, care);
        let report = &mut frame.users[user];
        self.decoder.decode(user, &report.llrs, &mut report.packet);
        report.packet.is_intact()
    }

    /// Equalises under a watch, with each sign for its jumps, and then as a fading channel. False if a
    /// plain pass should follow.
    fn try_with_care(&mut self, frame: &mut Frame, burst: &Burst, user: usize) -> bool {
        let modulation = self.equalisation.format.link.modulation;
        let mut watch = Watch::new(modulation, 0);
        self.equalisation.equalise(frame, burst, Source::Bank, Care::Jumps(&mut watch));
        let has_moved = self.equalisation.tracker.has_moved();
        if !watch.has_intervened && !has_moved {
            return true;
        }
        let report = &mut frame.users[user];
        self.decoder.decode(user, &report.llrs, &mut report.packet);
        let mut other_signs = 1..1 << watch.jumps.min(MAX_DOUBTED_JUMPS);
        report.packet.is_intact()
            || other_signs.any(|flips| {
                self.attempt(frame, burst, user, Care::Jumps(&mut Watch::new(modulation, flips)))
            })
            || (has_moved && self.attempt(frame, burst, user, Care::Fading))
    }
}

impl Stage for Retry {
    type Input = Packets<Estimated>;
    type Output = SoftBits<Estimated>;

    fn process(&mut self, packets: Packets<Estimated>) -> SoftBits<Estimated> {
        let Estimated(mut work) = packets.into_source();
        let frame = &mut *work.frame;
        let has_failed = |&user: &usize| frame.users[user].present && !frame.users[user].packet.is_intact();
        let failed_user = frame.only_user.filter(has_failed).filter(|_| frame.effort == Effort::Full);
        if !failed_user.is_some_and(|user| self.try_with_care(frame, &work.state, user)) {
            self.equalisation.equalise(frame, &work.state, Source::Bank, Care::Plain);
        }
        SoftBits(Estimated(work))
    }
}
