//! The receiver as a library: samples in, packets out, on the calling thread.

use crate::Details;
use crate::dsp::Complex32;
use crate::waveform::{Chain, Frame, Link};

/// Decodes a stream of samples at its flowgraph's sample rate. It comes from
/// [`Flowgraph::receiver`](crate::Flowgraph::receiver).
///
/// The result does not depend on how the stream is cut into slices.
pub struct Receiver {
    chain: Chain,
    link: Link,
}

/// One user's part of one frame.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reception {
    /// Counted from 0.
    pub user: usize,
    /// The packet's number; None if its CRC failed.
    pub seq: Option<u32>,
    /// About where in the stream the frame begins.
    pub sample: u64,
    /// The user's energy per subcarrier over the noise's.
    pub snr_db: Option<f32>,
    /// The user's whole carrier offset; positive if it arrives above the centre.
    pub cfo_hz: Option<f64>,
    /// Empty if the CRC failed.
    pub payload: Vec<u8>,
    /// None unless it comes from a [`detailed_receiver`](crate::Flowgraph::detailed_receiver).
    pub details: Option<Box<Details>>,
}

impl Receiver {
    pub(crate) fn new(chain: Chain, link: Link) -> Self {
        Self { chain, link }
    }

    /// Takes more of the stream, and returns what it completes.
    pub fn process(&mut self, samples: &[Complex32]) -> Vec<Reception> {
        let mut receptions = Vec::new();
        self.chain.push(samples, &mut |frame| receptions.extend(Reception::with_details(frame, &self.link)));
        receptions
    }

    /// Ends the stream and returns its last frames. The receiver is then ready for another.
    pub fn finish(&mut self) -> Vec<Reception> {
        let mut receptions = Vec::new();
        self.chain.finish(&mut |frame| receptions.extend(Reception::with_details(frame, &self.link)));
        receptions
    }
}

impl Reception {
    /// Whether the packet arrived intact.
    pub fn crc_ok(&self) -> bool {
        self.seq.is_some()
    }

    fn with_details(frame: &Frame, link: &Link) -> impl Iterator<Item = Self> {
        let add_details =
            |plain: Self| Self { details: Details::of(frame, plain.user, link).map(Box::new), ..plain };
        Self::all_in(frame, link.sample_rate, link.sample_rate).map(add_details)
    }

    /// One for each user present in `frame`, with positions counted at `source_rate`.
    pub(crate) fn all_in(frame: &Frame, sample_rate: f64, source_rate: f64) -> impl Iterator<Item = Self> {
        frame.users.iter().enumerate().filter(|(_, user)| user.present && !user.packet.is_filler()).map(
            move |(index, user)| {
                let contents = user.packet.contents();
                Self {
                    user: index,
                    seq: contents.map(|(header, _)| header.seq),
                    sample: ((frame.start_sample as f64 + user.delay_samples) * source_rate / sample_rate)
                        .round() as u64,
                    snr_db: user.snr_db.filter(|db| db.is_finite()),
                    cfo_hz: user.cfo_cycles.map(|cycles| cycles * sample_rate).filter(|hz| hz.is_finite()),
                    payload: contents.map_or(Vec::new(), |(_, payload)| payload.to_vec()),
                    details: None,
                }
            },
        )
    }
}
