//! A receiver's keys.

use super::format::Format;
use crate::Result;
use crate::dsp::from_db;
use crate::settings::{Section, choices};
use crate::waveform::Knowledge;
use crate::waveform::stage::Constellation;
use std::sync::Arc;

choices! {
    pub enum DetectorKind {
        /// Expectation propagation, all users at once.
        Soft = "soft",
        /// The paper's ordered MMSE successive detection.
        Successive = "successive",
    }
}

choices! {
    pub enum FilterKind {
        HInfinity = "h-infinity",
        Ekf = "ekf",
    }
}

choices! {
    /// Where the offsets start when there is no preamble to take them from.
    pub enum Start {
        Zero = "zero",
        Grid = "grid",
    }
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub detector: DetectorKind,
    pub passes: usize,
    pub cg_steps: usize,
    pub filter: FilterKind,
    /// Rounds of detection and offset filtering before a symbol's last detection.
    pub iterations: usize,
    pub block_samples: usize,
    pub h_infinity_gamma: f64,
    /// The factor by which the noise power that the EKF is given is wrong.
    pub noise_error: f64,
    pub reset_gain: bool,
    pub start: Start,
    pub grid_max_subcarriers: f64,
    pub grid_step_subcarriers: f64,
    pub grid_sweeps: usize,
    pub track_channel: bool,
    /// The phase noise that the tracker allows for, in cycles per sample.
    pub linewidth_cycles: f64,
    /// The step from symbol to symbol that it allows the offset, as a standard deviation.
    pub walk_subcarriers: f64,
    pub retries: usize,
}

/// One receiver of an OFDMA link: the frame's format and the receiver's keys. It comes from
/// [`Flowgraph::design_of`](crate::Flowgraph::design_of).
#[derive(Clone)]
pub struct Design {
    pub(super) format: Arc<Format>,
    pub(super) settings: Settings,
}

impl Design {
    pub(super) fn read(section: &mut Section, format: Arc<Format>, known: Knowledge) -> Result<Self> {
        let filter = section.choice("cfo", FilterKind::HInfinity)?;
        let gamma = section.number("gamma", 2.0..=1e9, 1e3)?;
        let iterations = section.count("iterations", 0..=50, 0)?;
        let settings = Settings {
            detector: section.choice("detector", DetectorKind::Soft)?,
            passes: section.count("passes", 1..=16, 2)?,
            cg_steps: section.count("cg_steps", 0..=64, 0)?,
            filter,
            iterations: if known == Knowledge::Everything { 0 } else { iterations },
            block_samples: section.count("block_samples", 1..=8192, 16)?,
            h_infinity_gamma: gamma,
            noise_error: from_db(section.number("noise_error_db", -30.0..=30.0, 0.0)?),
            reset_gain: section.flag("reset_gain", true)?,
            start: section.choice("start", Start::Grid)?,
            grid_max_subcarriers: section.number("grid_max_subcarriers", 0.0..=4.0, 0.5)?,
            grid_step_subcarriers: section.number("grid_step_subcarriers", 0.01..=0.5, 0.03125)?,
            grid_sweeps: section.count("grid_sweeps", 1..=8, 2)?,
            track_channel: section.flag("track_channel", true)?,
            linewidth_cycles: format.link.read_linewidth_cycles(section, 20.0)?,
            walk_subcarriers: section.number("cfo_walk_subcarriers", 0.0..=1.0, 1e-3)?,
            retries: section.count("retries", 0..=50, 8)?,
        };
        Ok(Self { format, settings })
    }

    /// Samples in a symbol, without its prefix.
    pub fn fft_size(&self) -> usize {
        self.format.fft_size
    }

    /// Data symbols in a frame.
    pub fn symbols(&self) -> usize {
        self.format.symbols
    }

    /// The subcarriers of `user`, in rising order, counted from the carrier.
    pub fn subcarriers(&self, user: usize) -> impl ExactSizeIterator<Item = isize> + use<> {
        let first = self.format.first_subcarrier(user) as isize;
        let step = self.format.combs;
        (0..self.format.carriers).map(move |carrier| first + (carrier * step) as isize)
    }

    /// The link's constellation.
    pub fn constellation(&self) -> Constellation {
        Constellation::new(self.format.link.modulation)
    }
}

impl Settings {
    /// With `keys` for the receiver's table.
    #[cfg(test)]
    pub fn example(keys: &str) -> Self {
        let mut section = Section::root(keys.parse().unwrap());
        Design::read(&mut section, Arc::new(Format::example("")), Knowledge::Nothing).unwrap().settings
    }

    /// The attenuation level in use: infinite for the EKF.
    pub fn gamma(&self) -> f64 {
        if self.filter == FilterKind::Ekf { f64::INFINITY } else { self.h_infinity_gamma }
    }
}
