//! A transmitting radio as a destination for samples.

use super::counters::TxCounters;
use super::gain::Gains;
use super::sharing::lock;
use super::tuning::Request;
use super::writer::BurstWriter;
use crate::dsp::vector;
use crate::dsp::{Resampler, Tone};
use crate::stream::{CHUNK_SAMPLES, SampleSink};
use crate::{Error, Result};
use num_complex::Complex32;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

/// Some drivers convert without clamping, and exactly 1 can wrap round to -1.
const PEAK: f32 = 0.999;

/// Takes samples at the waveform's rate and sends them as one burst.
///
/// The radio starts at the first write, and has sent everything when `close` returns. Dropping
/// it in mid-burst closes it.
pub struct RadioSink {
    writer: BurstWriter,
    gains: Option<Arc<Mutex<Gains>>>,
    resampler: Option<Resampler>,
    /// Moves the signal back to where it belongs when the local oscillator stands aside.
    shift: Option<Tone>,
    /// Input samples that make one chunk at the radio's rate.
    piece_samples: usize,
    staged: Vec<Complex32>,
}

impl RadioSink {
    pub(super) fn new(
        writer: BurstWriter,
        request: &Request,
        radio_rate: f64,
        gains: Option<Arc<Mutex<Gains>>>,
    ) -> Result<Self> {
        let ratio = radio_rate / request.signal_rate;
        if ratio > Resampler::MAX_RATIO {
            return Err(Error::Radio(format!(
                "it runs {ratio:.0} times as fast as the signal, and the limit is {}; raise sample_rate",
                Resampler::MAX_RATIO
            )));
        }
        Ok(Self {
            writer,
            gains,
            resampler: (ratio != 1.0).then(|| Resampler::new(request.signal_rate, radio_rate)),
            shift: (request.lo_offset_hz != 0.0).then(|| Tone::new(0.0, -request.lo_offset_hz / radio_rate)),
            piece_samples: (CHUNK_SAMPLES as f64 / ratio).ceil() as usize,
            staged: Vec::new(),
        })
    }

    /// The counts of trouble, which stay readable while another thread owns the sink.
    pub fn counters(&self) -> Arc<TxCounters> {
        self.writer.counters.clone()
    }

    /// Setting this gives up a start that is still in the future, and ends a [`super::Broadcast`].
    pub fn stop_flag(&self) -> Arc<AtomicBool> {
        self.writer.stop_flag()
    }

    /// Lowers the analogue gain to at most `most_db` below the request's, and returns how far it went.
    pub fn back_off(&mut self, most_db: f64) -> Result<f64> {
        self.gains.as_deref().map_or(Ok(0.0), |gains| lock(gains).back_off(most_db))
    }

    /// The longest that a sample waits in the driver.
    pub fn queue_seconds(&self) -> f64 {
        self.writer.queue_seconds()
    }

    fn send_staged(&mut self) -> Result<()> {
        if self.staged.is_empty() {
            return Ok(());
        }
        if let Some(shift) = &mut self.shift {
            shift.rotate(&mut self.staged);
            *shift = shift.skip(self.staged.len());
        }
        self.writer.counters.clipped_samples.fetch_add(limit_peaks(&mut self.staged), Relaxed);
        let sent = self.writer.write(&self.staged);
        self.staged.clear();
        sent
    }
}

impl SampleSink for RadioSink {
    fn write(&mut self, samples: &[Complex32]) -> Result<()> {
        for piece in samples.chunks(self.piece_samples) {
            match &mut self.resampler {
                Some(resampler) => resampler.process(piece, &mut self.staged),
                None => vector::append(&mut self.staged, piece),
            }
            self.send_staged()?;
        }
        Ok(())
    }

    fn close(&mut self) -> Result<()> {
        if self.writer.has_failed() {
            return Ok(());
        }
        if let Some(mut resampler) = self.resampler.take() {
            resampler.finish(&mut self.staged);
        }
        self.send_staged()?;
        self.writer.finish()
    }
}

impl Drop for RadioSink {
    fn drop(&mut self) {
        if self.writer.is_sending() {
            self.close().ok();
        }
    }
}

/// Brings every sample inside full scale, and returns how many were outside.
fn limit_peaks(samples: &mut [Complex32]) -> u64 {
    let inside = |sample: &Complex32| (sample.re.abs() <= PEAK) & (sample.im.abs() <= PEAK);
    let outside = samples.iter().filter(|sample| !inside(sample)).count();
    if outside > 0 {
        let limited = |value: f32| if value.is_nan() { 0.0 } else { value.clamp(-PEAK, PEAK) };
        for sample in samples {
            *sample = Complex32::new(limited(sample.re), limited(sample.im));
        }
    }
    outside as u64
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dsp::{error_db, phasor};
    use crate::radio::driver::{Fault, Outcome, TxStream};
    use crate::radio::habits::UnderflowReports;
    use crate::radio::writer::{Start, Transmission};
    use std::time::Duration;

    const MTU: usize = 1000;
    const QUEUE: usize = 2500;
    const RATE: f64 = 1e6;
    /// Just over 5 ms, in whole transfers.
    const LEAD_IN: usize = 6000;

    #[derive(Default)]
    struct Log {
        calls: usize,
        samples: Vec<Complex32>,
        /// Each time that was given, with the index of its sample.
        times: Vec<(usize, i64)>,
        /// The lengths at which a write with the end flag was taken whole.
        ends: Vec<usize>,
    }

    /// Times out on every other call, and takes few samples on the rest.
    struct Reluctant(Arc<Mutex<Log>>);

    impl TxStream for Reluctant {
        fn mtu(&mut self) -> Outcome<usize> {
            Ok(MTU)
        }

        fn activate(&mut self) -> Outcome<()> {
            Ok(())
        }

        fn write(
            &mut self,
            samples: &[Complex32],
            at: Option<i64>,
            ends: bool,
            _: Duration,
        ) -> Outcome<usize> {
            let log = &mut *self.0.lock().unwrap();
            log.calls += 1;
            if log.calls % 2 == 1 {
                return Err(Fault { code: Fault::TIMEOUT, message: String::new() });
            }
            let count = samples.len().min(337);
            log.times.extend(at.map(|at_ns| (log.samples.len(), at_ns)));
            log.samples.extend(&samples[..count]);
            log.ends.extend((ends && count == samples.len()).then_some(log.samples.len()));
            Ok(count)
        }

        fn status(&mut self, _: Duration) -> Outcome<bool> {
            Err(Fault { code: Fault::NOT_SUPPORTED, message: String::new() })
        }
    }

    /// What the driver was given, and how many samples were clipped.
    fn transmit(signal: &[Complex32], signal_rate: f64, lo_offset_hz: f64, start: Start) -> (Log, u64) {
        let (mut sink, log) = open(signal_rate, lo_offset_hz, start);
        signal.chunks(777).for_each(|piece| sink.write(piece).unwrap());
        sink.close().unwrap();
        assert_eq!(sink.counters().known_underflows(), None);
        (std::mem::take(&mut log.lock().unwrap()), sink.counters().clipped_samples.load(Relaxed))
    }

    fn open(signal_rate: f64, lo_offset_hz: f64, start: Start) -> (RadioSink, Arc<Mutex<Log>>) {
        let log = Arc::<Mutex<Log>>::default();
        let plan = Transmission {
            sample_rate: RATE,
            start,
            queue_samples: Some(QUEUE),
            reports_underflows: UnderflowReports::All,
            whole_transfers: false,
            acknowledges_bursts: false,
            stall: Duration::from_secs(60),
            stop: Arc::default(),
        };
        let request = Request {
            frequency_hz: 1e9,
            lo_offset_hz,
            signal_rate,
            gain: None,
            antenna: None,
            bandwidth_hz: None,
        };
        let writer = BurstWriter::new(Box::new(Reluctant(log.clone())), plan).unwrap();
        (RadioSink::new(writer, &request, RATE, None).unwrap(), log)
    }

    fn tone(turns_per_sample: f64, count: usize) -> Vec<Complex32> {
        (0..count).map(|n| 0.5 * phasor(turns_per_sample * n as f64)).collect()
    }

    #[test]
    fn a_burst_is_lead_in_then_signal_then_enough_silence_to_push_it_out() {
        let signal = tone(0.01, 4321);
        let (log, clipped) = transmit(&signal, RATE, 0.0, Start::RadioTimeNs(1_000_000_000));
        let (lead_in, rest) = log.samples.split_at(LEAD_IN);
        let (sent, tail) = rest.split_at(signal.len());
        assert_eq!((sent, clipped), (&signal[..], 0));
        assert!(lead_in.iter().chain(tail).all(|&sample| sample == Complex32::ZERO));
        assert!(tail.len() >= QUEUE && log.samples.len() % MTU == 0);
        assert_eq!(log.times, [(0, 994_000_000)]);
        assert_eq!(log.ends, [log.samples.len()]);
    }

    #[test]
    fn a_dropped_sink_ends_its_burst_and_starts_none() {
        let (mut sink, log) = open(RATE / 2.0, 0.0, Start::Now);
        sink.write(&tone(0.01, 1000)).unwrap();
        drop(sink);
        let log = log.lock().unwrap();
        assert!(log.samples.len() >= LEAD_IN + 2000 + QUEUE && log.ends == [log.samples.len()]);

        let (unused, log) = open(RATE / 2.0, 0.0, Start::Now);
        drop(unused);
        assert_eq!(log.lock().unwrap().calls, 0);
    }

    #[test]
    fn peaks_and_nan_stay_inside_full_scale() {
        let signal = [(1.0, 0.5), (0.25, -7.0), (f32::NAN, f32::INFINITY), (0.5, 0.5)];
        let (log, clipped) = transmit(&signal.map(|(re, im)| Complex32::new(re, im)), RATE, 0.0, Start::Now);
        let sent: Vec<_> = log.samples[LEAD_IN..][..4].iter().map(|sample| (sample.re, sample.im)).collect();
        assert_eq!((sent, clipped), (vec![(PEAK, 0.5), (0.25, -PEAK), (0.0, PEAK), (0.5, 0.5)], 3));
    }

    #[test]
    fn a_tone_keeps_its_frequency_on_the_air_at_another_rate_and_oscillator() {
        let (log, _) = transmit(&tone(50e3 / 400e3, 4000), 400e3, 250e3, Start::Now);
        let expected = tone((50e3 - 250e3) / RATE, 10_000);
        assert!(error_db(&log.samples[LEAD_IN..][500..9500], &expected[500..9500]) < -50.0);
    }
}
