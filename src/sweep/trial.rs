//! One frame, from the transmitters through the channel to every receiver, and its score.

use super::counts::Outcome;
use crate::air::{Air, Feed, Sent};
use crate::channel::Truth;
use crate::dsp::{Complex32, ZERO, random, vector};
use crate::link::bit_errors;
use crate::waveform::{Chain, Frame, Knowledge};
use crate::{Flowgraph, Result};

/// The best sight of one user so far, among the frames that a receiver reports.
#[derive(Clone, Copy)]
struct Sight {
    intact: bool,
    distance_samples: u64,
    bit_errors: u64,
    cfo_error_cycles: Option<f64>,
    /// The estimate's error energy, and the channel's energy.
    channel: Option<(f64, f64)>,
}

pub struct Trial {
    air: Air,
    receivers: Vec<(Chain, Knowledge)>,
    fft_size: f64,
    /// A frame that is found further than this from a user's is another of that user's frames.
    reach_samples: f64,
    seed: u64,
    samples: Vec<Complex32>,
}

impl Trial {
    pub fn new(flowgraph: &Flowgraph, receivers: &[String], seed: u64) -> Result<Self> {
        let mut air = flowgraph.air((0..flowgraph.users()).map(|_| Feed::Random).collect(), Some(1), seed);
        let chain = |name: &String| {
            let design = flowgraph.design(name)?;
            Ok((flowgraph.chain(design, Some(air.truths()))?, design.known))
        };
        let receivers = receivers.iter().map(chain).collect::<Result<_>>()?;
        let layout = flowgraph.layout();
        let reach_samples =
            if air.has_own_starts() { layout.frame_samples as f64 / 2.0 } else { f64::INFINITY };
        Ok(Self {
            air,
            receivers,
            fft_size: layout.fft_size as f64,
            reach_samples,
            seed,
            samples: Vec::new(),
        })
    }

    /// Each receiver's outcome for the frame numbered `index`.
    pub fn run(&mut self, index: u64) -> Result<Vec<Outcome>> {
        self.air.restart_for_one_frame(random::derive_seed(self.seed, &[index]));
        self.samples.clear();
        self.air.read_to_end(&mut self.samples)?;
        let sent = self.air.scored();
        let score = |(chain, known): &mut (Chain, Knowledge)| {
            let mut sights = vec![None; sent.len()];
            let mut look = |frame: &Frame| update_sights(frame, sent, self.reach_samples, &mut sights);
            chain.push(&self.samples, &mut look);
            chain.finish(&mut look);
            outcome(sent, &sights, *known, self.fft_size)
        };
        Ok(self.receivers.iter_mut().map(score).collect())
    }
}

fn update_sights(frame: &Frame, sent: &[Option<Sent>], reach_samples: f64, sights: &mut [Option<Sight>]) {
    for (index, (user, sent)) in frame.users.iter().zip(sent).enumerate() {
        let Some(Sent { truth, packet }) = sent.as_ref().filter(|_| user.present) else { continue };
        let distance_samples = frame.start_sample.abs_diff(truth.start_sample);
        let late_samples = (frame.start_sample - truth.start_sample) as f64 + user.delay_samples
            - truth.delay_samples(index).unwrap_or(0.0);
        if late_samples.abs() > reach_samples {
            continue;
        }
        let intact = user.packet.is_intact();
        if sights[index]
            .is_none_or(|best| (!intact, distance_samples) < (!best.intact, best.distance_samples))
        {
            sights[index] = Some(Sight {
                intact,
                distance_samples,
                bit_errors: bit_errors(user.packet.bytes(), packet.bytes()),
                cfo_error_cycles: user
                    .cfo_cycles
                    .zip(truth.cfo_cycles(index))
                    .map(|(estimate, real)| estimate - real),
                channel: channel_error(frame, truth, index),
            });
        }
    }
}

/// Compares at the best common phase, which receivers track apart from the channel.
fn channel_error(frame: &Frame, truth: &Truth, user: usize) -> Option<(f64, f64)> {
    let estimate = Some(&frame.users[user].response).filter(|response| !response.gains.is_empty())?;
    let late_samples = (frame.start_sample - truth.start_sample) as f64;
    let mut real = vec![ZERO; estimate.gains.len()];
    truth.response(
        user,
        estimate.at_sample + late_samples,
        estimate.first_cycles,
        estimate.step_cycles,
        &mut real,
    );
    crate::dsp::Tone::new(0.0, estimate.step_cycles * late_samples).rotate(&mut real);
    let energy = vector::energy(&real);
    let overlap = vector::correlate(&real, &estimate.gains);
    vector::add_scaled(&mut real, &estimate.gains, -Complex32::cis(overlap.arg()) / frame.gain);
    Some((vector::energy(&real).into(), energy.into()))
}

/// A user that was not found counts as a lost packet with half of its bits wrong, as a guess has.
fn outcome(sent: &[Option<Sent>], sights: &[Option<Sight>], known: Knowledge, fft_size: f64) -> Outcome {
    let mut outcome = Outcome::default();
    for (sent, sight) in sent.iter().zip(sights) {
        let Some(Sent { packet, .. }) = sent else { continue };
        let bits = 8 * packet.bytes().len() as u64;
        let errors = sight.map_or(bits / 2, |sight| sight.bit_errors);
        outcome.bits.add(errors as f64, bits as f64);
        outcome.packets.add(f64::from(errors > 0), 1.0);
        outcome.missed += u64::from(sight.is_none());
        let cfo_error = sight.and_then(|sight| sight.cfo_error_cycles).filter(|error| error.is_finite());
        if let Some(error) = cfo_error.filter(|_| known < Knowledge::Everything) {
            outcome.cfo.add((error * fft_size).powi(2), 1.0);
        }
        let channel = sight.and_then(|sight| sight.channel).filter(|(error, _)| error.is_finite());
        if let Some((error, energy)) = channel.filter(|_| known < Knowledge::Channel) {
            outcome.channel.add(error, energy);
        }
    }
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::flowgraph::{Next, Pipeline, Source, presets};
    use crate::link::Packet;

    fn soft_bits(frame: &Frame) -> Vec<(Vec<u32>, Packet)> {
        let present = frame.users.iter().filter(|user| user.present);
        present
            .map(|user| (user.llrs.iter().map(|llr| llr.to_bits()).collect(), user.packet.clone()))
            .collect()
    }

    /// At an SNR where bits go wrong, and after the trial's stages have seen other frames.
    #[test]
    fn a_trial_and_the_live_receiver_give_the_same_soft_bits() {
        for preset in presets::names() {
            let flowgraph = Flowgraph::load(preset).unwrap();
            let snr_db = 4.0 + flowgraph.layout().snr_over_ebn0_db();
            let flowgraph = flowgraph.with(&[format!("channel.snr_db={snr_db}")]).unwrap();
            let design = flowgraph.design("best").unwrap();
            let mut trial = Trial::new(&flowgraph, std::slice::from_ref(&design.name), 7).unwrap();
            trial.run(0).unwrap();
            let scored = trial.run(1).unwrap()[0];

            let mut air = flowgraph.air((0..flowgraph.users()).map(|_| Feed::Random).collect(), None, 0);
            air.restart_for_one_frame(random::derive_seed(7, &[1]));
            let source = Source { truths: Some(air.truths()), ..Source::centred(Box::new(air)) };
            let mut pipeline = Pipeline::start(&flowgraph, design, source, 2).unwrap();
            let sent = trial.air.scored();
            let (mut live, mut sights) = (Vec::new(), vec![None; sent.len()]);
            loop {
                match pipeline.next() {
                    Next::Frame(frame) => {
                        live.extend(soft_bits(frame));
                        update_sights(frame, sent, trial.reach_samples, &mut sights);
                    }
                    Next::Idle => {}
                    Next::End => break,
                }
            }
            assert_eq!(outcome(sent, &sights, design.known, trial.fft_size), scored, "{preset}");

            trial.air.restart_for_one_frame(random::derive_seed(7, &[1]));
            trial.air.read_to_end(&mut Vec::new()).unwrap();
            let mut swept = Vec::new();
            trial.receivers[0].0.push(&trial.samples, &mut |frame| swept.extend(soft_bits(frame)));
            trial.receivers[0].0.finish(&mut |frame| swept.extend(soft_bits(frame)));
            assert!(!live.is_empty() && live == swept, "{preset}");
        }
    }
}
