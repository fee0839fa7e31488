//! The transmitting side as one stream: users' bytes become packets, frames, and the samples that
//! come out of the channel.

mod feed;
mod playback;
mod replay;

pub use feed::Feed;
pub use playback::load_recording;
pub use replay::Replay;

use crate::Result;
use crate::channel::{ChannelSettings, Geometry, Medium, Truth};
use crate::dsp::Complex32;
use crate::dsp::random::{self, Rng};
use crate::link::Packet;
use crate::stream::{CHUNK_SAMPLES, Chunk, SampleSource};
use crate::waveform::{Modulator, Surroundings, Truths, Waveform};
use feed::Sender;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Separates the random streams under one seed.
#[derive(Clone, Copy)]
enum Draw {
    Medium,
    Payloads,
    Terminals,
}

/// Where terminals have their own starts, a trial scores the frames that start in its second frame
/// time. Those of the first and third are there to interfere.
const TRIAL_FRAME_TIMES: u64 = 3;

/// A frame as one user sent it.
#[derive(Clone)]
pub struct Sent {
    pub truth: Arc<Truth>,
    pub packet: Packet,
}

impl Sent {
    /// Where in the stream the first path of `user`, who sent it, arrives.
    pub fn arrival_sample(&self, user: usize) -> Option<f64> {
        Some(self.truth.start_sample as f64 + self.truth.delay_samples(user)?)
    }
}

/// A line on which each frame is told with its user, ahead of its samples.
pub type SentFrames = crossbeam_channel::Receiver<(usize, Sent)>;

/// How many packets each user has sent so far.
pub type SentCounts = Arc<[AtomicU64]>;

pub struct Air {
    waveform: Arc<dyn Waveform>,
    geometry: Geometry,
    settings: ChannelSettings,
    modulator: Box<dyn Modulator>,
    senders: Vec<Sender>,
    medium: Medium,
    payload_rng: Rng,
    terminal_rng: Rng,
    /// Each user's; None to go on until its feed has ended.
    frames_left: Vec<Option<u64>>,
    ended: bool,
    packets: Vec<Packet>,
    /// Where the frames start that a trial scores.
    scored_samples: Range<i64>,
    scored: Vec<Option<Sent>>,
    listeners: Vec<crossbeam_channel::Sender<(i64, Arc<Truth>)>>,
    witness: Option<crossbeam_channel::Sender<(usize, Sent)>>,
    sent: SentCounts,
    bits: Vec<u8>,
    samples: Vec<Complex32>,
}

impl Air {
    /// Sends one of `feeds` for each user, until all have ended or for `frames` frames of each.
    pub fn new(
        waveform: Arc<dyn Waveform>,
        geometry: Geometry,
        settings: ChannelSettings,
        feeds: Vec<Feed>,
        frames: Option<u64>,
        seed: u64,
    ) -> Self {
        let payload_bytes = waveform.layout().codec.payload_bytes();
        let medium_seed = random::derive_seed(seed, &[Draw::Medium as u64]);
        let noise_seed = noise_seed(medium_seed, &feeds);
        let sender = |(user, feed)| {
            Sender::new(
                user,
                if settings.silent_users.contains(&user) { Feed::Silent } else { feed },
                payload_bytes,
            )
        };
        Self {
            modulator: waveform.modulator(),
            senders: feeds.into_iter().enumerate().map(sender).collect(),
            medium: Medium::new(&settings, &geometry, medium_seed, noise_seed),
            payload_rng: random::stream(seed, &[Draw::Payloads as u64]),
            terminal_rng: random::stream(seed, &[Draw::Terminals as u64]),
            frames_left: vec![frames; geometry.users],
            ended: false,
            packets: vec![Packet::default(); geometry.users],
            scored_samples: 0..0,
            scored: Vec::new(),
            listeners: Vec::new(),
            witness: None,
            sent: (0..geometry.users).map(|_| AtomicU64::new(0)).collect(),
            bits: Vec::new(),
            samples: Vec::new(),
            waveform,
            geometry,
            settings,
        }
    }

    /// Starts a new stream, as if made anew with `seed`, that holds at most one frame of each user
    /// to be [scored](Self::scored).
    pub fn restart_for_one_frame(&mut self, seed: u64) {
        let medium_seed = random::derive_seed(seed, &[Draw::Medium as u64]);
        self.medium = Medium::new(&self.settings, &self.geometry, medium_seed, medium_seed);
        self.payload_rng = random::stream(seed, &[Draw::Payloads as u64]);
        self.terminal_rng = random::stream(seed, &[Draw::Terminals as u64]);
        self.senders.iter_mut().for_each(Sender::restart);
        self.ended = false;
        self.scored = (0..self.geometry.users).map(|_| None).collect();
        if self.has_own_starts() {
            let frame_samples = self.geometry.frame_samples as i64;
            self.frames_left.fill(Some(TRIAL_FRAME_TIMES));
            self.count_frame_times();
            self.scored_samples = frame_samples..2 * frame_samples;
        } else {
            self.frames_left.fill(Some(1));
            self.scored_samples = 0..i64::MAX;
        }
    }

    /// Whether each terminal sends whenever it likes.
    pub fn has_own_starts(&self) -> bool {
        self.settings.traffic.has_own_starts()
    }

    /// Where terminals have their own starts, lets the stream last as long as its frames would
    /// back to back. Bursts then keep their load to the end, and a rare one takes no longer.
    fn count_frame_times(&mut self) {
        if let Some(frames) = self.frames_left[0].filter(|_| self.has_own_starts()) {
            self.medium.close_at(frames.saturating_mul(self.geometry.frame_samples as u64));
        }
    }

    /// A line on which the truth of each frame from now on is told.
    pub fn truths(&mut self) -> Truths {
        let (sender, receiver) = crossbeam_channel::unbounded();
        self.listeners.push(sender);
        receiver
    }

    /// The one line on which every frame from now on is told, with its packet.
    pub fn sent_frames(&mut self) -> SentFrames {
        let (sender, receiver) = crossbeam_channel::unbounded();
        self.witness = Some(sender);
        receiver
    }

    /// The same air, with other transmitters.
    #[cfg(feature = "python")]
    pub fn with_modulator(self, modulator: Box<dyn Modulator>) -> Self {
        Self { modulator, ..self }
    }

    pub fn sent_counts(&self) -> SentCounts {
        self.sent.clone()
    }

    /// Each user's frame in the stream since [`Self::restart_for_one_frame`], unless it was silent.
    pub fn scored(&self) -> &[Option<Sent>] {
        &self.scored
    }

    /// Appends all that is left of the stream.
    pub fn read_to_end(&mut self, samples: &mut Vec<Complex32>) -> Result<()> {
        while self.advance(samples)? {}
        Ok(())
    }

    /// Takes one step, which may append nothing; false once the stream has ended.
    fn advance(&mut self, samples: &mut Vec<Complex32>) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        match self.next_turn() {
            None => self.ended = !self.medium.finish(CHUNK_SAMPLES, samples),
            Some(_) if self.medium.wait(CHUNK_SAMPLES, samples) => {}
            Some(users) => self.send_frame(users)?,
        }
        Ok(true)
    }

    /// The users that may send in the next frame, unless all have finished.
    fn next_turn(&mut self) -> Option<Range<usize>> {
        let has_more =
            |user: usize| self.frames_left[user].map_or(self.senders[user].has_more(), |left| left > 0);
        while !self.medium.turn()?.any(has_more) {
            self.medium.retire();
        }
        self.medium.turn()
    }

    fn send_frame(&mut self, users: Range<usize>) -> Result<()> {
        for user in users.clone() {
            let sender = &mut self.senders[user];
            let packet = &mut self.packets[user];
            self.frames_left[user] = self.frames_left[user].map(|left| left - 1);
            if self.medium.draw_activity(user) && sender.has_more() {
                sender.next_packet(self.frames_left[user] == Some(0), &mut self.payload_rng, packet)?;
                self.waveform.layout().codec.encode(user, packet, &mut self.bits);
                let (multipath, start_time) = self.medium.paths(user);
                let noise_power = self.settings.noise_power;
                let surroundings =
                    Surroundings { multipath, start_time, noise_power, rng: &mut self.terminal_rng };
                self.modulator.modulate(user, &self.bits, surroundings, &mut self.samples);
                self.medium.send(user, &self.samples);
                self.medium.note_precoding(user, self.modulator.precoding());
                self.sent[user].fetch_add(1, Ordering::Relaxed);
            }
        }
        let truth = Arc::new(self.medium.end_frame());
        for user in users.clone().filter(|&user| truth.is_active(user)) {
            let sent = || Sent { truth: truth.clone(), packet: self.packets[user].clone() };
            if self.scored_samples.contains(&truth.start_sample) {
                self.scored[user] = Some(sent());
            }
            self.witness.take_if(|witness| witness.send((user, sent())).is_err());
        }
        if !self.has_own_starts() || truth.is_active(users.start) {
            self.listeners.retain(|listener| listener.send((truth.start_sample, truth.clone())).is_ok());
        }
        Ok(())
    }
}

/// Streams with different users get different noise, so that they can be added up.
fn noise_seed(medium_seed: u64, feeds: &[Feed]) -> u64 {
    let silent = feeds.iter().zip(0..).filter(|(feed, _)| matches!(feed, Feed::Silent));
    silent.fold(medium_seed, |seed, (_, user)| random::derive_seed(seed, &[user]))
}

impl SampleSource for Air {
    fn sample_rate(&self) -> f64 {
        self.geometry.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        chunk.gap = None;
        chunk.samples.clear();
        // What is made must not wait here while a pipe does.
        let least_samples = if self.senders.iter().any(Sender::may_wait) { 1 } else { CHUNK_SAMPLES / 2 };
        while chunk.samples.len() < least_samples && self.advance(&mut chunk.samples)? {}
        Ok(!chunk.samples.is_empty())
    }
}
