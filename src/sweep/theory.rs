//! Closed forms to hold a curve against.

use crate::Flowgraph;
use crate::dsp::from_db;
use crate::link::{Code, Modulation};
use serde::{Deserialize, Serialize};

/// For one uncoded user at nominal power, with no offsets and a known channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Theory {
    pub ber_awgn: Option<f64>,
    /// Only where the channel is Rayleigh and each symbol rides one subcarrier.
    pub ber_rayleigh: Option<f64>,
    pub cfo_bound_subcarriers: Option<f64>,
}

impl Theory {
    pub fn of(flowgraph: &Flowgraph, ebn0_db: f64) -> Self {
        let link = &flowgraph.link;
        let layout = flowgraph.layout();
        let ebn0 = from_db(ebn0_db);
        let uncoded = link.code == Code::None;
        let propagation = flowgraph.channel.propagation.as_ref();
        let rayleigh = propagation.is_some_and(|it| it.profiles.iter().all(|profile| profile.is_rayleigh()));
        Self {
            ber_awgn: uncoded.then(|| ber(link.modulation, ebn0, awgn_tail)),
            ber_rayleigh: (uncoded && rayleigh && layout.coded_bits_per_cell >= 1.0)
                .then(|| ber(link.modulation, ebn0, rayleigh_tail)),
            cfo_bound_subcarriers: flowgraph
                .waveform
                .cfo_bound_subcarriers(from_db(ebn0_db + layout.snr_over_ebn0_db())),
        }
    }
}

/// The exact BER of a Gray-mapped constellation, from the chance `tail` of crossing a boundary.
fn ber(modulation: Modulation, ebn0: f64, tail: fn(f64) -> f64) -> f64 {
    match modulation {
        Modulation::Bpsk | Modulation::Qpsk => tail(ebn0),
        Modulation::Qam16 => (3.0 * tail(0.4 * ebn0) + 2.0 * tail(3.6 * ebn0) - tail(10.0 * ebn0)) / 4.0,
        Modulation::Qam64 => {
            let beyond = |half_steps: f64| tail(half_steps.powi(2) * ebn0 / 7.0);
            (7.0 * beyond(1.0) + 6.0 * beyond(3.0) - beyond(5.0) + beyond(9.0) - beyond(13.0)) / 12.0
        }
    }
}

/// `Q(√(2·snr))`.
fn awgn_tail(snr: f64) -> f64 {
    0.5 * libm::erfc(snr.sqrt())
}

/// The mean of [`awgn_tail`] over an exponential SNR.
fn rayleigh_tail(snr: f64) -> f64 {
    0.5 * (1.0 - (snr / (1.0 + snr)).sqrt())
}
