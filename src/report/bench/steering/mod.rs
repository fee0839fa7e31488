//! `bench --steer`: the control loop against the simulator's truth, at peace and then in trouble.
//!
//! Half of the terminals join an empty cell, and the others join under their traffic. All send files
//! undisturbed for a third of the run. Then one fault follows another, each once the last has been
//! overcome, and at the end every file is brought to a close.

mod files;

use crate::control::{Network, PATIENCE_SECONDS, Residuals, Simulation};
use crate::dsp::random::{self, Rng};
use crate::report::peak_memory_mb;
use crate::stream::Chunk;
use crate::waveform::Frame;
use crate::{Error, Flowgraph, Result};
use files::{File, Received};
use rand::RngExt;
use std::ops::Range;

/// How long after an underflow or a gap a terminal that is still falling out is noticed.
const AFTERMATH_SECONDS: f64 = 1.2;
/// A user that has had no packet for this many slots was out.
const OUTAGE_SLOTS: f64 = 3.5;
const FAULT_SECONDS: Range<f64> = 0.001..0.1;
const DEAD_SECONDS: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Underflow,
    /// An underflow that the radio does not report.
    Slip,
    Gap,
    /// A terminal finishes its file, and another takes its place.
    Handover,
    Kill,
    Restart,
}

impl Fault {
    pub const ALL: [Self; 6] =
        [Self::Underflow, Self::Gap, Self::Slip, Self::Handover, Self::Kill, Self::Restart];
}

#[derive(Clone, Copy, Debug, Default)]
pub struct FirstTries {
    pub sent: u64,
    pub delivered: u64,
}

#[derive(Clone, Debug, Default)]
pub struct SteeringResult {
    pub carrier_hz: f64,
    pub seconds: f64,
    pub join_seconds: f64,
    /// Of the first half, while the second joined.
    pub while_joining: FirstTries,
    pub at_peace: FirstTries,
    /// Up to the first fault.
    pub residuals: Residuals,
    /// Each fault, and how long it took from its end until all packets flowed again.
    pub recoveries: Vec<(Fault, f64)>,
    pub wrong_bytes: u64,
    /// Their senders said so, and they are.
    pub files_whole: u64,
    /// Their senders were killed, or said that they are not whole.
    pub files_given_up: u64,
    /// Their senders said that they are whole, and they are not.
    pub files_false: u64,
    /// Before the first fault, after one of each kind, and at the end.
    pub peak_memory_mb: [Option<f64>; 3],
}

struct User {
    file: File,
    /// The latest two transfers, the newer last.
    received: Vec<Received>,
    last_packet_seconds: f64,
    /// When its latest outage ended.
    back_seconds: f64,
}

pub struct SteeringBench<'a> {
    simulation: Simulation,
    users: Vec<User>,
    sample_rate: f64,
    slot_seconds: f64,
    payload_bytes: usize,
    files: u64,
    first_tries: Vec<FirstTries>,
    result: SteeringResult,
    rng: Rng,
    chunk: Chunk,
    stop_requested: &'a dyn Fn() -> bool,
}

impl<'a> SteeringBench<'a> {
    pub fn new(
        flowgraph: &Flowgraph,
        receiver: &str,
        network: Network,
        seed: u64,
        stop_requested: &'a dyn Fn() -> bool,
    ) -> Result<Self> {
        let user = |_| User {
            file: File::new(0),
            received: Vec::new(),
            last_packet_seconds: 0.0,
            back_seconds: 0.0,
        };
        Ok(Self {
            simulation: flowgraph.simulate_steering(receiver, network, seed)?,
            users: (0..flowgraph.users()).map(user).collect(),
            sample_rate: flowgraph.sample_rate(),
            slot_seconds: flowgraph.control_plan()?.slot_samples() as f64 / flowgraph.sample_rate(),
            payload_bytes: flowgraph.layout().codec.payload_bytes(),
            files: 0,
            first_tries: vec![FirstTries::default(); flowgraph.users()],
            result: SteeringResult::default(),
            rng: random::stream(seed, &[]),
            chunk: Chunk::default(),
            stop_requested,
        })
    }

    /// Runs for about `seconds` of signal after all have joined, with `faults` in turn. Without any,
    /// all of that time is peace.
    pub fn run(mut self, seconds: f64, faults: &[Fault]) -> Result<SteeringResult> {
        let users = self.users.len();
        let first_half = self.users.len().div_ceil(2);
        self.join(0..first_half)?;
        self.take_first_tries(users);
        self.join(first_half..users)?;
        self.result.while_joining = self.take_first_tries(first_half);
        self.result.join_seconds = self.now();

        let end_seconds = self.now() + seconds;
        self.run_for(if faults.is_empty() { seconds } else { seconds / 3.0 })?;
        self.result.at_peace = self.take_first_tries(users);
        self.result.residuals = self.simulation.residuals();
        self.result.peak_memory_mb[0] = peak_memory_mb();

        for &fault in faults.iter().cycle() {
            if self.now() >= end_seconds || (self.stop_requested)() {
                break;
            }
            let recovery_seconds = self.suffer(fault)?;
            self.result.recoveries.push((fault, recovery_seconds));
            if self.result.recoveries.len() == faults.len() {
                self.result.peak_memory_mb[1] = peak_memory_mb();
            }
        }
        self.finish_files(0..users)?;
        self.result.peak_memory_mb[2] = peak_memory_mb();
        Ok(SteeringResult { seconds: self.now(), carrier_hz: self.simulation.carrier_hz(), ..self.result })
    }

    fn now(&self) -> f64 {
        self.simulation.seconds()
    }

    /// The sum over the first `users` since the last call.
    fn take_first_tries(&mut self, users: usize) -> FirstTries {
        let sum = |count: fn(&FirstTries) -> u64| self.first_tries[..users].iter().map(count).sum();
        let total = FirstTries { sent: sum(|it| it.sent), delivered: sum(|it| it.delivered) };
        self.first_tries.fill(FirstTries::default());
        total
    }

    /// Starts terminals, and waits for their packets.
    fn join(&mut self, users: Range<usize>) -> Result<()> {
        for user in users.clone() {
            self.files += 1;
            self.users[user].file = File::new(self.files);
            self.simulation.start(user, self.users[user].file.content(self.payload_bytes)?);
        }
        let start_seconds = self.now();
        self.run_until(|bench| users.clone().all(|user| bench.flows_since(user, start_seconds)))
    }

    fn flows_since(&self, user: usize, seconds: f64) -> bool {
        let recently = self.now() - OUTAGE_SLOTS * self.slot_seconds;
        self.simulation.is_tracking(user) && self.users[user].last_packet_seconds > seconds.max(recently)
    }

    /// Returns how long the recovery took.
    fn suffer(&mut self, fault: Fault) -> Result<f64> {
        let all = 0..self.users.len();
        let user = self.rng.random_range(all.clone());
        let samples = (self.rng.random_range(FAULT_SECONDS) * self.sample_rate) as usize;
        match fault {
            Fault::Underflow | Fault::Slip => {
                self.simulation.underflow(user, samples, fault == Fault::Underflow);
                self.run_for(samples as f64 / self.sample_rate)?;
            }
            Fault::Gap => self.simulation.lose(samples)?,
            Fault::Handover => self.finish_files(user..user + 1)?,
            Fault::Kill => {
                self.simulation.stop(user, false);
                self.result.files_given_up += 1;
                self.run_for(DEAD_SECONDS)?;
            }
            Fault::Restart => {
                self.simulation.restart_base();
                self.users.iter_mut().for_each(|user| user.received.clear());
            }
        }
        let start_seconds = self.now();
        match fault {
            Fault::Handover | Fault::Kill => self.join(user..user + 1)?,
            // Terminals send on until they miss the old base station; only then does their outage begin.
            Fault::Restart => self.run_until(|bench| bench.simulation.states().len() == bench.users.len())?,
            Fault::Underflow | Fault::Slip | Fault::Gap => self.run_for(AFTERMATH_SECONDS)?,
        }
        let seconds = self.now();
        self.run_until(|bench| all.clone().all(|user| bench.flows_since(user, seconds)))?;
        Ok(self.users.iter().map(|user| user.back_seconds - start_seconds).fold(0.0, f64::max))
    }

    /// Ends the files of `users`, and lets each terminal go once it is done or out of patience.
    fn finish_files(&mut self, users: Range<usize>) -> Result<()> {
        users.clone().for_each(|user| self.users[user].file.end());
        while users.clone().any(|user| self.simulation.terminal(user).is_some()) {
            self.step()?;
            for user in users.clone() {
                let Some(terminal) = self.simulation.terminal(user) else { continue };
                let User { file, received, .. } = &self.users[user];
                *match (terminal.is_done(), received.iter().any(|it| it.is_all_of(file))) {
                    (true, true) => &mut self.result.files_whole,
                    (true, false) => &mut self.result.files_false,
                    _ if terminal.obstacle(PATIENCE_SECONDS).is_some() => &mut self.result.files_given_up,
                    _ => continue,
                } += 1;
                self.simulation.stop(user, true);
            }
        }
        Ok(())
    }

    fn run_for(&mut self, seconds: f64) -> Result<()> {
        let end_seconds = self.now() + seconds;
        self.run_until(|bench| bench.now() >= end_seconds || (bench.stop_requested)())
    }

    fn run_until(&mut self, is_reached: impl Fn(&Self) -> bool) -> Result<()> {
        while !is_reached(self) {
            self.step()?;
            let obstacle = |user| Some((user, self.simulation.terminal(user)?.obstacle(PATIENCE_SECONDS)?));
            if let Some((user, obstacle)) = (0..self.users.len()).find_map(obstacle) {
                return Err(Error::Run(format!(
                    "after {:.1} s, user {user} gave up: {obstacle}",
                    self.now()
                )));
            }
        }
        Ok(())
    }

    fn step(&mut self) -> Result<()> {
        let seconds = self.now();
        let Self { users, first_tries, result, payload_bytes, slot_seconds, .. } = self;
        self.simulation.step(&mut self.chunk, &mut |frame: &Frame| {
            for ((user, tries), heard) in users.iter_mut().zip(&mut *first_tries).zip(&frame.users) {
                let Some((header, payload)) = heard.packet.contents().filter(|_| !heard.packet.is_filler())
                else {
                    continue;
                };
                if seconds - user.last_packet_seconds > OUTAGE_SLOTS * *slot_seconds {
                    user.back_seconds = seconds;
                }
                user.last_packet_seconds = seconds;
                let received = user.received_of(header.transfer);
                // First tries come in the order of their numbers, so those that are skipped were lost.
                if let Some(skipped) = u64::from(header.seq).checked_sub(received.end()) {
                    tries.sent += skipped + 1;
                    tries.delivered += 1;
                }
                result.wrong_bytes += received.add(header, payload, *payload_bytes);
            }
        })
    }
}

impl User {
    fn received_of(&mut self, transfer: Option<crate::link::TransferId>) -> &mut Received {
        let place = self.received.iter().position(|it| it.transfer == transfer).unwrap_or_else(|| {
            self.received.drain(..self.received.len().saturating_sub(1));
            self.received.push(Received::new(transfer, self.file.clone()));
            self.received.len() - 1
        });
        &mut self.received[place]
    }
}
