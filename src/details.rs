//! What a receiver has found out about one packet, beyond its bytes.

use crate::dsp::{Complex32, Tone, to_db, vector};
use crate::waveform::stage::Constellation;
use crate::waveform::{Frame, Link};

/// The inside of one [`Reception`](crate::Reception). It comes from
/// [`Flowgraph::detailed_receiver`](crate::Flowgraph::detailed_receiver).
#[derive(Clone, Debug, PartialEq)]
pub struct Details {
    soft_bits: Vec<f32>,
    symbols: Vec<Complex32>,
    channel: Vec<Complex32>,
    frequencies_hz: Vec<f64>,
    delay_samples: f64,
    evm_db: Option<f64>,
    iterations: usize,
    trajectories: Vec<(&'static str, Vec<f32>)>,
}

impl Details {
    /// The detector's last soft bits, in the order in which the frame carries them; positive means 0.
    pub fn soft_bits(&self) -> &[f32] {
        &self.soft_bits
    }

    /// Every equalised data symbol, at the scale of a constellation of unit energy. Empty if the
    /// detector gives none.
    pub fn symbols(&self) -> &[Complex32] {
        &self.symbols
    }

    /// The first antenna's channel estimate at [`Self::frequencies_hz`], at the level of the source's
    /// samples, with delays counted from the reception's `sample`. Its common phase is arbitrary.
    /// Empty if the receiver has none.
    pub fn channel(&self) -> &[Complex32] {
        &self.channel
    }

    /// The user's subcarriers, rising, from the carrier. Empty without a channel estimate.
    pub fn frequencies_hz(&self) -> &[f64] {
        &self.frequencies_hz
    }

    /// How long after the start that frame sync found this user arrives, at the link's rate.
    pub fn delay_samples(&self) -> f64 {
        self.delay_samples
    }

    /// The mean squared distance of the symbols from the nearest point, so it reads low where many
    /// decisions are wrong.
    pub fn evm_db(&self) -> Option<f64> {
        self.evm_db
    }

    /// How many times a detector went over this user's data.
    pub fn iterations(&self) -> usize {
        self.iterations
    }

    /// The states of the receiver's filters, step by step, under names that carry their units.
    pub fn trajectories(&self) -> impl Iterator<Item = (&str, &[f32])> {
        self.trajectories.iter().map(|(name, steps)| (*name, &steps[..]))
    }

    /// None unless the frame was received in detail.
    pub(crate) fn of(frame: &Frame, user: usize, link: &Link) -> Option<Self> {
        let user = &frame.users[user];
        let detail = user.detail.as_ref()?;
        let response = &user.response;
        let mut channel = response.gains.clone();
        // Rounded as the reception's `sample` is, where a half goes up.
        let whole_delay = (user.delay_samples + 0.5).floor();
        Tone::new(response.first_cycles * whole_delay, response.step_cycles * whole_delay)
            .rotate(&mut channel);
        vector::scale(&mut channel, frame.gain.recip());
        let frequency_hz =
            |index| (response.first_cycles + index as f64 * response.step_cycles) * link.sample_rate;
        Some(Self {
            soft_bits: user.llrs.clone(),
            symbols: detail.symbols.clone(),
            frequencies_hz: (0..channel.len()).map(frequency_hz).collect(),
            channel,
            delay_samples: user.delay_samples,
            evm_db: evm_db(&detail.symbols, &Constellation::new(link.modulation)),
            iterations: user.iterations.unwrap_or(1),
            trajectories: detail.trajectories.clone(),
        })
    }
}

fn evm_db(symbols: &[Complex32], constellation: &Constellation) -> Option<f64> {
    let error = |&symbol: &Complex32| f64::from((symbol - constellation.nearest(symbol)).norm_sqr());
    Some(to_db(symbols.iter().map(error).sum::<f64>() / symbols.len() as f64)).filter(|db| db.is_finite())
}
