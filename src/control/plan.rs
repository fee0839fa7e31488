//! What both ends derive from the link's settings: slots, timers and the levels to aim for.

use super::probe::Probe;
use super::sounding::Sounding;
use crate::dsp::to_db;
use crate::settings::Choice;
use crate::waveform::{Kind, Layout, Link, Waveform};
use std::collections::BTreeMap;
use std::sync::Arc;

/// Pipes and queues hold a fixed number of samples, so timers run no faster than at this rate.
const SLOWEST_TIMER_RATE: f64 = 2e6;
/// How far above Shannon's limit an uncoded link delivers its packets in multipath. A code of rate
/// `r` is given `r` times this, which puts the presets 1 to 3 dB above what they need.
const UNCODED_GAP_DB: f64 = 20.0;
/// How much stronger than the weakest a terminal may arrive, where each has its own subcarriers.
const ORTHOGONAL_WINDOW_DB: f64 = 9.0;

/// The link's settings that must be the same at both ends, by name.
pub type Settings = BTreeMap<String, String>;

#[derive(Clone)]
pub struct Plan {
    pub(super) waveform: Arc<dyn Waveform>,
    pub(super) link: Link,
    kind: Kind,
    /// Where terminals pre-equalise, a sounding symbol ends each slot.
    pub(super) sounding: Option<Sounding>,
}

impl Plan {
    pub fn new(kind: Kind, link: Link, waveform: Arc<dyn Waveform>) -> Self {
        let sounding = (kind == Kind::Ofcdm).then(|| Sounding::new(waveform.layout()));
        Self { waveform, link, kind, sounding }
    }

    pub(super) fn layout(&self) -> &Layout {
        self.waveform.layout()
    }

    pub fn slot_samples(&self) -> usize {
        self.layout().frame_samples + self.sounding.map_or(0, Sounding::samples)
    }

    /// Where on the base station's grid `slot` begins.
    pub(super) fn slot_start(&self, slot: i64) -> f64 {
        slot as f64 * self.slot_samples() as f64
    }

    /// The slot in which the grid's time `sample` lies.
    pub(super) fn slot_at(&self, sample: f64) -> i64 {
        (sample / self.slot_samples() as f64).floor() as i64
    }

    /// The user that sounds its channel at the end of `slot`.
    pub(super) fn sounding_user(&self, slot: i64) -> usize {
        slot.rem_euclid(self.link.users as i64) as usize
    }

    /// The samples that a timer of `seconds` counts.
    pub(super) fn span(&self, seconds: f64) -> i64 {
        (seconds * self.link.sample_rate.max(SLOWEST_TIMER_RATE)) as i64
    }

    pub(super) fn probe(&self) -> Probe {
        Probe::new(self.link.users, self.layout().bandwidth)
    }

    /// Power control lowers no terminal below this SNR for the sake of a weaker one.
    pub(super) fn least_snr_db(&self) -> f64 {
        let code_rate = self.layout().codec.code().rate();
        let bits_per_cell = self.layout().coded_bits_per_cell * code_rate;
        to_db(bits_per_cell.exp2() - 1.0) + UNCODED_GAP_DB * code_rate
    }

    /// How much stronger than the weakest terminal the others may arrive.
    pub(super) fn power_window_db(&self) -> f64 {
        match self.kind {
            Kind::Ofdma | Kind::Oqam => ORTHOGONAL_WINDOW_DB,
            _ => 0.0,
        }
    }

    pub(super) fn settings(&self) -> Settings {
        let layout = self.layout();
        let settings = [
            ("waveform", self.kind.name().to_owned()),
            ("sample_rate", self.link.sample_rate.to_string()),
            ("users", self.link.users.to_string()),
            ("link.modulation", self.link.modulation.name().to_owned()),
            ("link.code", self.link.code.name().to_owned()),
            ("frame.fft_size", layout.fft_size.to_string()),
            ("subcarriers", (layout.bandwidth * layout.fft_size as f64).round().to_string()),
            ("frame_samples", layout.frame_samples.to_string()),
            ("coded_bits", layout.codec.coded_bits().to_string()),
        ];
        settings.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }
}
