//! Gathers a bounded sample of the frames between two snapshots of the page.

use crate::Flowgraph;
use crate::channel::Truth;
use crate::diagnosis::{Diagnosis, Spectrum};
use crate::dsp::{Complex32, ZERO, to_db, vector};
use crate::report::{Summary, interference};
use crate::waveform::{Frame, Hints, Response, Truths, UserFrame};
use serde_json::{Value, json};
use std::collections::VecDeque;
use std::sync::Arc;

/// In one snapshot, for all users together; a user gets at most a quarter.
const CONSTELLATION_POINTS: usize = 1600;
const RESPONSE_POINTS: usize = 512;
const CFO_POINTS: usize = 32;
const PAYLOAD_BYTES: usize = 80;
/// Far more than the frames that can be between the simulator and the last stage.
const MAX_TRUTHS: usize = 4096;

#[derive(Default)]
struct Trace {
    constellation: Vec<Complex32>,
    /// Each with the true value, in a simulation.
    cfo_cycles: Vec<(f64, Option<f64>)>,
    snr_db: Vec<f32>,
    /// Pairs of cycles per sample and decibels.
    response: Vec<(f64, f64)>,
    payload: Option<String>,
}

pub struct Feed {
    /// What stays the same throughout a run.
    setup: Value,
    sample_rate: f64,
    frame_samples: i64,
    traces: Vec<Trace>,
    truths: Option<Truths>,
    told: VecDeque<(i64, Arc<Truth>)>,
}

impl Feed {
    /// `controls` is null where the page can change nothing. `truths` is only ever drawn.
    pub fn new(flowgraph: &Flowgraph, source: &str, controls: Value, truths: Option<Truths>) -> Self {
        let sample_rate = flowgraph.sample_rate();
        let layout = flowgraph.layout();
        let setup = json!({
            "source": source,
            "link_rate": sample_rate,
            "bandwidth_hz": layout.bandwidth * sample_rate,
            "subcarrier_hz": sample_rate / layout.fft_size as f64,
            "controls": controls,
        });
        let traces = (0..flowgraph.users()).map(|_| Trace::default()).collect();
        Self {
            setup,
            sample_rate,
            frame_samples: layout.frame_samples as i64,
            traces,
            truths,
            told: VecDeque::new(),
        }
    }

    pub fn add(&mut self, frame: &Frame) {
        self.take_truths();
        while self.told.get(1).is_some_and(|(start, _)| *start < frame.start_sample + self.frame_samples / 2)
        {
            self.told.pop_front();
        }
        let sharers = self.traces.len().max(4);
        for (index, (trace, user)) in self.traces.iter_mut().zip(&frame.users).enumerate() {
            if user.present {
                if let Some(hints) =
                    frame.hints.as_ref().filter(|hints| hints.knows_channel() && trace.response.is_empty())
                {
                    trace.response = told_response(hints, index, RESPONSE_POINTS.div_ceil(sharers));
                }
                trace.add(user, self.told.front().and_then(|(_, truth)| truth.cfo_cycles(index)), sharers);
            }
        }
    }

    fn take_truths(&mut self) {
        self.told.extend(self.truths.iter().flat_map(Truths::try_iter));
        self.told.drain(..self.told.len().saturating_sub(MAX_TRUTHS));
    }

    /// All that was added since the last snapshot, with the spectrum of `glimpse`.
    pub fn snapshot(&mut self, summary: &Summary, glimpse: &[Complex32], ended: bool) -> Value {
        self.take_truths();
        let spectrum = Some(Spectrum::of(glimpse)).filter(|spectrum| !spectrum.is_empty());
        let levels = |spectrum: Spectrum| -> Vec<_> {
            spectrum.levels_db.chunks(2).map(|pair| fixed(f64::from(pair[0] + pair[1]) / 2.0, 10.0)).collect()
        };
        let sample_rate = self.sample_rate;
        json!({
            "setup": self.setup,
            "ended": ended,
            "summary": summary.to_json(),
            "front_end": interference::lines(&summary.meters.findings()),
            "headline": summary.diagnosis.map(Diagnosis::headline),
            "cpu_seconds": summary.meters.cpu_seconds().collect::<Vec<_>>(),
            "spectrum_db": spectrum.map(levels),
            "users": self.traces.iter_mut().map(|trace| std::mem::take(trace).to_json(sample_rate)).collect::<Vec<_>>(),
        })
    }
}

impl Trace {
    fn add(&mut self, user: &UserFrame, true_cfo_cycles: Option<f64>, sharers: usize) {
        let room = CONSTELLATION_POINTS / sharers - self.constellation.len();
        self.constellation.extend(user.constellation.iter().take(room));
        if self.cfo_cycles.len() < CFO_POINTS.div_ceil(sharers) {
            self.cfo_cycles.extend(user.cfo_cycles.map(|cycles| (cycles, true_cfo_cycles)));
        }
        if self.snr_db.len() < CFO_POINTS {
            self.snr_db.extend(user.snr_db.filter(|db| db.is_finite()));
        }
        if self.response.is_empty() {
            self.response = thinned(&user.response, RESPONSE_POINTS.div_ceil(sharers));
        }
        if let Some((header, payload)) = user.packet.contents().filter(|_| self.payload.is_none()) {
            let text = String::from_utf8_lossy(&payload[..payload.len().min(PAYLOAD_BYTES)]);
            let text = if header.test_pattern {
                "test pattern".into()
            } else {
                text.replace(char::is_control, "·")
            };
            self.payload = Some(format!("#{} {text}", header.seq));
        }
    }

    fn to_json(&self, sample_rate: f64) -> Value {
        let hz = |cycles: f64| fixed(cycles * sample_rate, 10.0);
        let parts = self.constellation.iter().flat_map(|point| [point.re, point.im]);
        json!({
            "constellation": parts.map(|part| fixed(part.into(), 100.0)).collect::<Vec<_>>(),
            "cfo_hz": self.cfo_cycles.iter().map(|&(found, truth)| (hz(found), truth.map(hz))).collect::<Vec<_>>(),
            "snr_db": fixed(f64::from(self.snr_db.iter().sum::<f32>()) / self.snr_db.len() as f64, 10.0),
            "response": self.response.iter().map(|&(cycles, db)| (hz(cycles).round(), fixed(db, 10.0))).collect::<Vec<_>>(),
            "payload": self.payload,
        })
    }
}

/// What a receiver uses that makes no estimate of its own.
fn told_response(hints: &Hints, user: usize, points: usize) -> Vec<(f64, f64)> {
    let (first_cycles, step_cycles, mut gains) = (-0.5, 1.0 / points as f64, vec![ZERO; points]);
    hints.response(user, 0.0, first_cycles, step_cycles, &mut gains);
    thinned(&Response { at_sample: 0.0, first_cycles, step_cycles, gains }, points)
}

/// At most `points` of `response`, relative to its mean power.
fn thinned(response: &Response, points: usize) -> Vec<(f64, f64)> {
    let Response { first_cycles, step_cycles, gains, .. } = response;
    let mean_power = vector::energy(gains) / gains.len() as f32;
    let point = |(index, gain): (usize, &Complex32)| {
        (first_cycles + step_cycles * index as f64, to_db((gain.norm_sqr() / mean_power).into()))
    };
    gains.iter().enumerate().step_by(gains.len().div_ceil(points).max(1)).map(point).collect()
}

/// To a whole number of `1 / parts`. What is not a number becomes null in JSON.
fn fixed(value: f64, parts: f64) -> f64 {
    (value * parts).round() / parts
}
