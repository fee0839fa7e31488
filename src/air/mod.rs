//! The transmitting side as one stream: users' bytes become packets, frames, and the samples that
//! come out of the channel.

mod feed;
mod replay;

pub use feed::Feed;
pub use replay::Replay;

use crate::Result;
use crate::channel::{ChannelSettings, Geometry, Medium, Truth};
use crate::dsp::Complex32;
use crate::dsp::random::{self, Rng};
use crate::link::Packet;
use crate::stream::{CHUNK_SAMPLES, Chunk, SampleSource};
use crate::waveform::{Modulator, Surroundings, Truths, Waveform};
use feed::Sender;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

/// Separates the random streams under one seed.
#[derive(Clone, Copy)]
enum Draw {
    Medium,
    Payloads,
    Terminals,
}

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
    /// None to go on until every feed has ended.
    frames_left: Option<u64>,
    ended: bool,
    packets: Vec<Packet>,
    truth: Option<Arc<Truth>>,
    listeners: Vec<crossbeam_channel::Sender<(i64, Arc<Truth>)>>,
    sent: SentCounts,
    bits: Vec<u8>,
    samples: Vec<Complex32>,
}

impl Air {
    /// Sends one of `feeds` for each user, until all have ended or for `frames` frames.
    pub fn new(
        waveform: Arc<dyn Waveform>,
        geometry: Geometry,
        settings: ChannelSettings,
        feeds: Vec<Feed>,
        frames: Option<u64>,
        seed: u64,
    ) -> Self {
        let payload_bytes = waveform.layout().codec.payload_bytes();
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
            medium: Medium::new(&settings, &geometry, random::derive_seed(seed, &[Draw::Medium as u64])),
            payload_rng: random::stream(seed, &[Draw::Payloads as u64]),
            terminal_rng: random::stream(seed, &[Draw::Terminals as u64]),
            frames_left: frames,
            ended: false,
            packets: vec![Packet::default(); geometry.users],
            truth: None,
            listeners: Vec::new(),
            sent: (0..geometry.users).map(|_| AtomicU64::new(0)).collect(),
            bits: Vec::new(),
            samples: Vec::new(),
            waveform,
            geometry,
            settings,
        }
    }

    /// Starts a new stream of one frame, as if made anew with `seed`.
    pub fn restart_for_one_frame(&mut self, seed: u64) {
        self.medium =
            Medium::new(&self.settings, &self.geometry, random::derive_seed(seed, &[Draw::Medium as u64]));
        self.payload_rng = random::stream(seed, &[Draw::Payloads as u64]);
        self.terminal_rng = random::stream(seed, &[Draw::Terminals as u64]);
        self.senders.iter_mut().for_each(Sender::restart);
        (self.frames_left, self.ended, self.truth) = (Some(1), false, None);
    }

    /// A line on which the truth of each frame from now on is told.
    pub fn truths(&mut self) -> Truths {
        let (sender, receiver) = crossbeam_channel::unbounded();
        self.listeners.push(sender);
        receiver
    }

    pub fn sent_counts(&self) -> SentCounts {
        self.sent.clone()
    }

    /// The latest frame's truth and packets; a silent user's packet is empty.
    pub fn latest(&self) -> Option<(&Truth, &[Packet])> {
        Some((self.truth.as_deref()?, &self.packets))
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
        let has_more = self.frames_left.map_or(self.senders.iter().any(Sender::has_more), |left| left > 0);
        if !has_more {
            self.medium.finish(samples);
            self.ended = true;
        } else if !self.medium.wait(CHUNK_SAMPLES, samples) {
            self.send_frame()?;
        }
        Ok(true)
    }

    fn send_frame(&mut self) -> Result<()> {
        self.frames_left = self.frames_left.map(|left| left - 1);
        for (user, (sender, packet)) in self.senders.iter_mut().zip(&mut self.packets).enumerate() {
            packet.clear();
            if self.medium.draw_activity(user) && sender.has_more() {
                sender.next_packet(self.frames_left == Some(0), &mut self.payload_rng, packet)?;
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
        let truth = self.truth.insert(Arc::new(self.medium.end_frame()));
        self.listeners.retain(|listener| listener.send((truth.start_sample, truth.clone())).is_ok());
        Ok(())
    }
}

impl SampleSource for Air {
    fn sample_rate(&self) -> f64 {
        self.geometry.sample_rate
    }

    fn read(&mut self, chunk: &mut Chunk) -> Result<bool> {
        chunk.gap = None;
        chunk.samples.clear();
        while chunk.samples.len() < CHUNK_SAMPLES / 2 && self.advance(&mut chunk.samples)? {}
        Ok(!chunk.samples.is_empty())
    }
}
