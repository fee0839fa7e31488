//! The whole loop on one thread: terminals, their crystals and paths, a receiver, and a network that
//! delays and loses messages. The same seed gives the same run.

use super::base::{Base, Ear, TerminalState};
use super::message::Phase;
use super::plan::Plan;
use super::terminal::{Aim, Content, Terminal, Wishes};
use super::wire::{Envelope, Key};
use crate::channel::{FreeRunning, Passage};
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, ZERO};
use crate::stream::Chunk;
use crate::waveform::{Chain, Frame, Input};
use crate::{Error, Result};
use rand::RngExt;
use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};

const STEP_SAMPLES: usize = 8192;
/// A terminal's errors count from this long after it has found the grid.
const SETTLING_SECONDS: f64 = 1.0;

#[derive(Clone, Copy, Debug)]
pub struct Network {
    /// From the base station to a terminal. It stands for the transmitter's queue too.
    pub delay_seconds: f64,
    /// The share of the messages that are lost, each way.
    pub loss: f64,
}

/// The true errors of frames as they arrive.
#[derive(Clone, Copy, Debug, Default)]
pub struct Residuals {
    frames: u64,
    /// About each spell's mean, since where a terminal's paths are centred is a matter of choice.
    timing_squares: f64,
    carrier_squares: f64,
}

impl Residuals {
    pub fn timing_rms_samples(self) -> Option<f64> {
        (self.frames > 0).then(|| (self.timing_squares / self.frames as f64).sqrt())
    }

    pub fn offset_rms_hz(self) -> Option<f64> {
        (self.frames > 0).then(|| (self.carrier_squares / self.frames as f64).sqrt())
    }
}

/// A stretch in which one terminal's timing has one mean.
#[derive(Clone, Copy, Default)]
struct Stretch {
    rangings: u32,
    counts_from: i64,
    frames: f64,
    mean_samples: f64,
}

struct Station {
    terminal: Terminal,
    address: SocketAddr,
    /// Zeros that its radio is about to insert.
    dry_samples: usize,
    /// When it learns of them.
    slip_told_at: Option<i64>,
    last_aim: Option<Aim>,
    stretch: Stretch,
}

pub struct Simulation {
    plan: Plan,
    network: Network,
    rng: Rng,
    key: Key,
    channel: FreeRunning,
    chain: Chain,
    ear: Ear,
    base: Base,
    /// By user.
    stations: Vec<Option<Station>>,
    started: u16,
    /// When each is due, in that order.
    datagrams: VecDeque<(i64, SocketAddr, Vec<u8>)>,
    /// True time, in samples.
    now: i64,
    residuals: Residuals,
    block: Vec<Complex32>,
}

impl Simulation {
    /// No terminal has been started yet.
    pub fn new(plan: &Plan, channel: FreeRunning, chain: Chain, network: Network, seed: u64) -> Self {
        let mut rng = random::stream(seed, &[u64::MAX]);
        Self {
            plan: plan.clone(),
            network,
            key: Key::none(),
            channel,
            chain,
            ear: Ear::new(plan, Input::centred(plan.link.sample_rate)),
            base: Base::new(plan, true, rng.random()),
            stations: (0..plan.link.users).map(|_| None).collect(),
            started: 0,
            datagrams: VecDeque::new(),
            now: 0,
            residuals: Residuals::default(),
            block: Vec::new(),
            rng,
        }
    }

    pub fn seconds(&self) -> f64 {
        self.now as f64 / self.plan.link.sample_rate
    }

    pub fn carrier_hz(&self) -> f64 {
        self.channel.carrier_hz()
    }

    pub fn terminal(&self, user: usize) -> Option<&Terminal> {
        self.stations[user].as_ref().map(|station| &station.terminal)
    }

    pub fn is_tracking(&self, user: usize) -> bool {
        self.terminal(user).is_some_and(|terminal| terminal.phase() == Some(Phase::Tracking))
    }

    pub fn states(&self) -> Vec<TerminalState> {
        self.base.states()
    }

    pub fn residuals(&self) -> Residuals {
        self.residuals
    }

    /// Starts a terminal on `user`'s radio.
    pub fn start(&mut self, user: usize, content: Content) {
        let wishes = Wishes {
            user: Some(user),
            carrier_hz: self.carrier_hz(),
            queue_seconds: None,
            seed: self.rng.random(),
        };
        self.started = self.started.wrapping_add(1);
        self.stations[user] = Some(Station {
            terminal: Terminal::new(&self.plan, &wishes, content),
            // It only tells the terminals apart; no socket is opened.
            address: (Ipv4Addr::LOCALHOST, self.started).into(),
            dry_samples: 0,
            slip_told_at: None,
            last_aim: None,
            stretch: Stretch::default(),
        });
    }

    /// Ends `user`'s terminal: with a farewell, or else as if it were killed.
    pub fn stop(&mut self, user: usize, with_farewell: bool) {
        if let Some(station) = self.stations[user].as_mut().filter(|_| with_farewell) {
            station.terminal.leave();
            self.post_to_base();
        }
        self.stations[user] = None;
    }

    /// `user`'s radio runs dry for `samples`. If it tells, it does so after the network's delay.
    pub fn underflow(&mut self, user: usize, samples: usize, is_told: bool) {
        let told_at = self.now + self.delay_samples();
        if let Some(station) = &mut self.stations[user] {
            station.dry_samples += samples;
            station.slip_told_at = is_told.then_some(told_at);
            // Until it has ranged again, it is out by all of them.
            station.stretch.counts_from = i64::MAX;
        }
    }

    /// The base station loses `samples`, and is not told.
    pub fn lose(&mut self, samples: usize) -> Result<()> {
        let mut lost = Vec::new();
        for start in (0..samples).step_by(STEP_SAMPLES) {
            self.transmit(STEP_SAMPLES.min(samples - start), &mut lost)?;
        }
        // The terminals will count their slots anew.
        let counts_from = self.now + 2 * self.delay_samples() + self.plan.span(0.2);
        for station in self.stations.iter_mut().flatten() {
            station.stretch =
                Stretch { rangings: station.stretch.rangings, counts_from, ..Stretch::default() };
        }
        Ok(())
    }

    /// The base station is killed, and another takes its place at once.
    pub fn restart_base(&mut self) {
        self.chain.finish(&mut |_| {});
        self.ear = Ear::new(&self.plan, Input::centred(self.plan.link.sample_rate));
        self.base = Base::new(&self.plan, true, self.rng.random());
        self.stations.iter_mut().flatten().for_each(|station| station.stretch.counts_from = i64::MAX);
    }

    /// Replaces `chunk` with the receiver's next samples, and passes on the frames that they complete.
    pub fn step(&mut self, chunk: &mut Chunk, deliver: &mut dyn FnMut(&Frame)) -> Result<()> {
        chunk.gap = None;
        self.transmit(STEP_SAMPLES, &mut chunk.samples)?;
        let heard = self.ear.listen(chunk, self.base.attention());
        self.chain.push(&chunk.samples, &mut |frame| {
            deliver(frame);
            self.base.take_frame(frame);
        });
        self.base.take_heard(&heard);
        self.post_to_terminals();
        Ok(())
    }

    fn delay_samples(&self) -> i64 {
        (self.network.delay_seconds * self.plan.link.sample_rate) as i64
    }

    fn transmit(&mut self, count: usize, received: &mut Vec<Complex32>) -> Result<()> {
        while let Some((_, to, datagram)) = self.datagrams.pop_front_if(|(due, ..)| *due <= self.now) {
            let envelope = self.open(&datagram)?;
            if let Some(station) = self.stations.iter_mut().flatten().find(|station| station.address == to) {
                station.terminal.hear(envelope)?;
            }
        }
        for user in 0..self.stations.len() {
            while self.channel.wants(user, count) {
                self.send_block(user)?;
            }
        }
        self.post_to_base();
        self.channel.receive(count, received);
        self.now += count as i64;
        Ok(())
    }

    /// A message that its own end could not read is a fault of ours, and must not pass for a loss.
    fn open(&self, datagram: &[u8]) -> Result<Envelope> {
        self.key.open(datagram).map_err(|cause| Error::Run(format!("a control message was dropped: {cause}")))
    }

    fn send_block(&mut self, user: usize) -> Result<()> {
        self.block.clear();
        self.block.resize(STEP_SAMPLES, ZERO);
        let Some(station) = &mut self.stations[user] else {
            self.channel.send(user, &mut self.block);
            return Ok(());
        };
        if station.dry_samples > 0 {
            let count = station.dry_samples.min(STEP_SAMPLES);
            station.dry_samples -= count;
            self.channel.send(user, &mut self.block[..count]);
            return Ok(());
        }
        if station.slip_told_at.take_if(|at| *at <= self.now).is_some() {
            station.terminal.slip();
        }
        let first_sample = station.terminal.now();
        station.terminal.emit(&mut self.block)?;
        let passage = self.channel.send(user, &mut self.block);
        self.score(user, first_sample, passage);
        Ok(())
    }

    /// Sets a frame that starts in the block from the terminal's `first_sample` on against the truth.
    fn score(&mut self, user: usize, first_sample: i64, passage: Passage) {
        let Some(station) = &mut self.stations[user] else { return };
        let aim = station.terminal.aim();
        let rangings = station.terminal.status().rangings;
        let Some(aim) = aim.filter(|_| std::mem::replace(&mut station.last_aim, aim) != aim) else { return };
        let stretch = &mut station.stretch;
        if stretch.rangings != rangings {
            let counts_from = self.now + (SETTLING_SECONDS * self.plan.link.sample_rate) as i64;
            *stretch = Stretch { rangings, counts_from, ..Stretch::default() };
        }
        if self.now < stretch.counts_from || station.terminal.phase() != Some(Phase::Tracking) {
            return;
        }
        let arrival = passage.start_sample + (aim.sample - first_sample as f64) / passage.clock_rate;
        let late_samples = arrival - aim.arrival;
        // Welford's update of a mean and the squares about it.
        let surprise = late_samples - stretch.mean_samples;
        stretch.frames += 1.0;
        stretch.mean_samples += surprise / stretch.frames;
        self.residuals.timing_squares += surprise * (late_samples - stretch.mean_samples);
        let offset_cycles = passage.cfo_cycles + aim.shift_cycles * passage.clock_rate;
        self.residuals.carrier_squares += (offset_cycles * self.plan.link.sample_rate).powi(2);
        self.residuals.frames += 1;
    }

    fn post_to_base(&mut self) {
        for station in self.stations.iter_mut().flatten() {
            for envelope in station.terminal.take_outgoing() {
                if !self.rng.random_bool(self.network.loss) {
                    self.base.hear(station.address, envelope);
                }
            }
        }
        self.post_to_terminals();
    }

    fn post_to_terminals(&mut self) {
        let due = self.now + self.delay_samples();
        for (to, envelope) in self.base.take_outgoing() {
            if !self.rng.random_bool(self.network.loss) {
                self.datagrams.push_back((due, to, self.key.seal(&envelope)));
            }
        }
    }
}
