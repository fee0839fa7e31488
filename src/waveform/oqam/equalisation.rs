//! The loop over the data symbols: analysis, equaliser, tracking and soft bits.
//!
//! The analysis bank is inside this loop because the tracker moves its windows.

use super::demodulator::{Demodulator, Rows};
use super::format::Format;
use super::receiver::{Burst, Equaliser, Settings};
use super::tracker::Tracker;
use crate::dsp::simd::LANES;
use crate::dsp::{Complex32, Tone, ZERO};
use crate::waveform::erasure::Erasure;
use crate::waveform::{Frame, Stage, UserFrame};
use std::sync::Arc;

const CONSTELLATION_POINTS: usize = 256;

/// Leaves a user alone whose packet is intact already.
pub struct Equalisation {
    format: Arc<Format>,
    equaliser: Equaliser,
    demodulator: Demodulator,
    tracker: Tracker,
    erasure: Option<Erasure>,
    rows: Rows,
    matched: Vec<Complex32>,
}

impl Equalisation {
    pub fn new(format: Arc<Format>, settings: Settings, equaliser: Equaliser) -> Self {
        let row = vec![ZERO; format.carriers.next_multiple_of(LANES)];
        Self {
            equaliser,
            demodulator: Demodulator::new(format.clone(), equaliser),
            tracker: Tracker::new(format.clone(), settings),
            erasure: settings.erases_spurs.then(Erasure::default),
            rows: [row.clone(), row.clone()],
            matched: row,
            format,
        }
    }

    fn report(&self, user: usize, burst: &Burst, report: &mut UserFrame) {
        let (format, response) = (&*self.format, &mut report.response);
        (response.first_cycles, response.step_cycles) = (format.first_cycles(user), format.spacing_cycles());
        response.at_sample = report.delay_samples + format.symbol_centre(format.symbols - 1);
        self.tracker.report(&mut response.gains);
        Tone::new(0.0, -response.step_cycles * report.delay_samples).rotate(&mut response.gains);
        report.cfo_cycles = Some(burst.cfo_cycles + self.tracker.mean_cfo_cycles(response.first_cycles));
    }
}

impl Stage for Equalisation {
    fn name(&self) -> &'static str {
        match self.equaliser {
            Equaliser::OneTap => "analysis, one tap",
            Equaliser::FrequencySpreading => "frequency spreading",
        }
    }

    fn process(&mut self, frame: &mut Frame) {
        let Some(user) = frame.only_user else { return };
        let (format, report, burst) = (&*self.format, &mut frame.users[user], frame.work.get::<Burst>());
        if !report.present || report.packet.is_intact() {
            return;
        }
        let told_channel = frame.hints.as_ref().filter(|hints| hints.knows_channel());
        self.demodulator.design(burst);
        self.tracker.start(burst);
        report.constellation.clear();
        // Whole vectors of soft bits are written, and the excess is overwritten or cut off.
        let (coded_bits, cell_bits) =
            (format.layout.codec.coded_bits(), format.link.modulation.bits_per_symbol());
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
            self.demodulator.symbol(&burst.baseband, symbol, shift_samples, &mut self.rows);
            self.tracker.equalise(&mut self.rows, self.demodulator.row_lag_samples(), &mut self.matched);
            let llrs = &mut report.llrs[symbol * format.carriers * cell_bits..];
            format.link.modulation.demap(&self.matched, self.tracker.snrs(), llrs);
            if (format.symbols - 1 - symbol) * format.carriers < CONSTELLATION_POINTS {
                let cells = self.matched[..format.carriers].iter().zip(self.tracker.snrs());
                report.constellation.extend(cells.map(|(cell, snr)| cell / snr.max(1e-6)));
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
