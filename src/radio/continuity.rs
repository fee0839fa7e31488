//! Whether one read follows on from the last, by its timestamp or by its content.

use crate::settings::choices;
use num_complex::Complex32;
use std::collections::VecDeque;

/// Timestamps are trusted once they have matched the count across this many transfers in a row.
/// A driver can be right inside a transfer and wrong between two, so one is not enough.
const PROOF_TRANSFERS: usize = 2;
/// A radio loses whole packets, whereas its timestamps may be rounded by a sample.
const ROUNDING_SAMPLES: i64 = 1;

/// Four times round a HackRF's ring.
const REMEMBERED_READS: usize = 64;
/// A shorter read from a quiet converter could repeat by chance.
const SHORTEST_COMPARED_SAMPLES: usize = 1024;
/// More repeats in a row than this are a signal that repeats, as from a test mode.
const LONGEST_STALE_RUN: usize = 4;

choices! {
    /// What a radio's timestamps have proved to be worth.
    pub enum Timestamps {
        Absent = "absent",
        Untrusted = "untrusted",
        Trusted = "trusted",
    }
}

/// Holds timestamps against the count of samples.
pub(super) struct Timeline {
    samples_per_ns: f64,
    proof_samples: usize,
    /// The time and length of the read before.
    previous: Option<(i64, usize)>,
    /// How far the two have agreed without a break, until that is proof.
    agreed_samples: usize,
    state: Timestamps,
}

impl Timeline {
    pub fn new(sample_rate: f64, transfer_samples: usize) -> Self {
        Self {
            samples_per_ns: sample_rate * 1e-9,
            proof_samples: PROOF_TRANSFERS * transfer_samples,
            previous: None,
            agreed_samples: 0,
            state: Timestamps::Absent,
        }
    }

    pub fn state(&self) -> Timestamps {
        self.state
    }

    /// Samples missing before this read, negative if time ran backwards; `None` if unknown.
    pub fn missing_before(&mut self, time_ns: i64, count: usize) -> Option<i64> {
        let (previous_ns, previous_count) = self.previous.replace((time_ns, count))?;
        if time_ns == previous_ns {
            // A time that stands still was never set.
            return None;
        }
        let elapsed_samples = time_ns.wrapping_sub(previous_ns) as f64 * self.samples_per_ns;
        let missing = (elapsed_samples - previous_count as f64).round() as i64;
        let agrees = (-ROUNDING_SAMPLES..=ROUNDING_SAMPLES).contains(&missing);
        if self.state == Timestamps::Trusted {
            return Some(if agrees { 0 } else { missing });
        }
        self.agreed_samples = if agrees { self.agreed_samples + previous_count } else { 0 };
        let is_proved = self.agreed_samples >= self.proof_samples;
        self.state = if is_proved { Timestamps::Trusted } else { Timestamps::Untrusted };
        None
    }
}

/// Recognises a transfer that has been read before. Noise makes every real one unique.
///
/// SoapyHackRF skips a slot of its ring if a transfer arrives while another is being copied out,
/// and later hands on what that slot held before, without a word.
#[derive(Default)]
pub(super) struct Repeats {
    fingerprints: VecDeque<[u32; 2]>,
    run: usize,
}

impl Repeats {
    pub fn is_stale(&mut self, samples: &[Complex32]) -> bool {
        if samples.len() < SHORTEST_COMPARED_SAMPLES || samples.iter().all(|sample| *sample == samples[0]) {
            return false;
        }
        let (front, back) = samples.split_at(samples.len() / 2);
        let fingerprint = [front, back].map(|half| crc32fast::hash(bytemuck::cast_slice(half)));
        if self.fingerprints.contains(&fingerprint) {
            self.run += 1;
            return self.run <= LONGEST_STALE_RUN;
        }
        self.run = 0;
        self.fingerprints.truncate(REMEMBERED_READS - 1);
        self.fingerprints.push_front(fingerprint);
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::random;

    /// What a timeline with transfers of 100 samples makes of reads, each a tick and a length.
    fn judge(reads: impl IntoIterator<Item = (i64, usize)>) -> (Vec<i64>, Timestamps) {
        let mut timeline = Timeline::new(1e6, 100);
        let missing =
            reads.into_iter().filter_map(|(tick, count)| timeline.missing_before(1000 * tick, count));
        (missing.collect(), timeline.state())
    }

    #[test]
    fn timestamps_count_only_once_they_have_agreed() {
        let ticks = [0, 500, 600, 700, 801, 1000, 300];
        assert_eq!(judge(ticks.map(|tick| (tick, 100))), (vec![0, 99, -800], Timestamps::Trusted));
        assert_eq!(judge([(7, 100); 9]), (vec![], Timestamps::Absent));
    }

    #[test]
    fn ticks_that_count_bytes_are_never_trusted_even_if_right_inside_a_transfer() {
        let whole = (0..50).map(|transfer| (200 * transfer, 100));
        assert_eq!(judge(whole), (vec![], Timestamps::Untrusted));
        let in_tenths = (0..500).map(|read| (200 * (read / 10) + 10 * (read % 10), 10));
        assert_eq!(judge(in_tenths), (vec![], Timestamps::Untrusted));
    }

    #[test]
    fn an_old_transfer_is_stale_but_silence_and_a_looped_signal_pass() {
        let transfer = |number: u64| random::noise(&mut random::stream(number, &[]), 2048);
        let mut repeats = Repeats::default();
        assert!((0..100).all(|number| !repeats.is_stale(&transfer(number))));
        assert!(repeats.is_stale(&transfer(85)));
        assert!(!repeats.is_stale(&transfer(100)));
        assert!((0..9).all(|_| !repeats.is_stale(&[Complex32::ONE; 2048])));
        let dropped = (0..100).filter(|read| repeats.is_stale(&transfer(200 + read % 3))).count();
        assert_eq!(dropped, LONGEST_STALE_RUN);
    }
}
