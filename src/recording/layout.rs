//! What a container says about its samples, in the same terms for all containers.

use super::{Format, Parsed};
use crate::stream::Gap;
use std::ops::Range;

/// Far above any array receiver; it bounds the bytes of one time step.
pub const MAX_CHANNELS: u64 = 4096;

/// The one container that may hold several recordings.
pub const ARCHIVE: &str = "SigMF archive";

/// A run of samples with no other bytes between them.
#[derive(Clone, Debug, PartialEq)]
pub struct Segment {
    /// Its place in the file.
    pub bytes: Range<u64>,
    /// The break before it.
    pub gap: Option<Gap>,
}

/// A change of the centre frequency.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Retune {
    /// The first sample at the new centre.
    pub sample: u64,
    /// The new centre less the recording's first.
    pub shift_hz: f64,
}

/// Where a file's samples lie and what its header or metadata states.
#[derive(Debug)]
pub struct Layout {
    pub container: &'static str,
    pub format: Option<Format>,
    pub sample_rate: Option<f64>,
    pub frequency_hz: Option<f64>,
    /// Complex channels, interleaved sample by sample: 1 to [`MAX_CHANNELS`].
    pub channels: usize,
    /// In file order, and all inside the file.
    pub segments: Vec<Segment>,
    /// How the file falls short of what it states.
    pub damage: Option<String>,
    pub retunes: Vec<Retune>,
    /// The settings of the link, as JSON that nobody has checked.
    pub link: Option<String>,
}

impl Layout {
    /// One run of samples about which nothing is stated.
    pub fn plain(container: &'static str, bytes: Range<u64>) -> Self {
        Self {
            container,
            format: None,
            sample_rate: None,
            frequency_hz: None,
            channels: 1,
            segments: vec![Segment { bytes, gap: None }],
            damage: None,
            retunes: Vec::new(),
            link: None,
        }
    }

    /// Takes the user's word for the number of channels.
    pub fn interleave(&mut self, channels: usize) -> Parsed<()> {
        if self.channels != 1 && self.channels != channels {
            return Err(format!("states that it has {} channels; leave out --channels", self.channels));
        }
        if !(1..=MAX_CHANNELS).contains(&(channels as u64)) {
            return Err(format!("--channels is {channels}, not 1 to {MAX_CHANNELS}"));
        }
        self.channels = channels;
        Ok(())
    }

    /// Passes over the first bytes of the samples.
    pub fn skip(&mut self, bytes: u64) {
        if let Some(first) = self.segments.iter_mut().find(|segment| segment.byte_count() > 0) {
            first.bytes.start += bytes.min(first.byte_count());
        }
    }
}

impl Segment {
    pub fn byte_count(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }
}

/// The one break that two breaks with no sample between them amount to.
pub fn join_gaps(first: Option<Gap>, second: Option<Gap>) -> Option<Gap> {
    let (Some(first), Some(second)) = (first, second) else { return first.or(second) };
    Some(Gap {
        lost_samples: first.lost_samples.zip(second.lost_samples).and_then(|(a, b)| a.checked_add(b)),
    })
}
