//! What a terminal puts in its slots and probes, before any correction.

use crate::channel::Multipath;
use crate::control::message::Channel;
use crate::control::plan::Plan;
use crate::dsp::random::{self, Rng};
use crate::dsp::{Complex32, ZERO, from_db, vector};
use crate::link::{Header, Packet};
use crate::waveform::{Modulator, Surroundings};

pub struct Bursts {
    plan: Plan,
    modulator: Box<dyn Modulator>,
    /// A modulator may ask for its surroundings, of which a real terminal knows nothing.
    wire: (Multipath, Rng),
    chirp: Vec<Complex32>,
    /// A user, and its sounding symbol.
    sounding: Option<(usize, Vec<Complex32>)>,
    packet: Packet,
    bits: Vec<u8>,
    samples: Vec<Complex32>,
}

impl Bursts {
    pub fn new(plan: &Plan) -> Self {
        let mut chirp = plan.probe().chirp();
        vector::scale(&mut chirp, plan.layout().user_power.sqrt() as f32);
        Self {
            plan: plan.clone(),
            modulator: plan.waveform.modulator(),
            wire: (Multipath::ideal(), random::stream(0, &[])),
            chirp,
            sounding: None,
            packet: Packet::default(),
            bits: Vec::new(),
            samples: Vec::new(),
        }
    }

    /// With the power of a frame.
    pub fn probe(&mut self, user: usize, serial: usize) -> &[Complex32] {
        self.plan.probe().assemble(&self.chirp, user, serial, &mut self.samples);
        &self.samples
    }

    /// False if `channel` is of no use.
    pub fn pre_equalise(&mut self, channel: &Channel) -> bool {
        let Some(gains) = self.plan.sounding.and_then(|sounding| sounding.gains(channel)) else {
            return false;
        };
        self.modulator.feed_back(&gains, from_db(-f64::from(channel.snr_db)));
        true
    }

    /// A slot with the frame of a packet, if there is one, and the sounding symbol if it `sounds`.
    pub fn slot(&mut self, user: usize, packet: Option<(Header, &[u8])>, sounds: bool) -> &[Complex32] {
        let layout = self.plan.layout();
        self.samples.clear();
        if let Some((header, payload)) = packet {
            self.packet.assemble(header, payload, layout.codec.payload_bytes());
            layout.codec.encode(user, &self.packet, &mut self.bits);
            let (multipath, rng) = &mut self.wire;
            let surroundings = Surroundings { multipath, start_time: 0.0, noise_power: 0.0, rng };
            self.modulator.modulate(user, &self.bits, surroundings, &mut self.samples);
        }
        if let Some(sounding) = self.plan.sounding.filter(|_| sounds) {
            self.sounding.take_if(|(owner, _)| *owner != user);
            let (_, symbol) = self.sounding.get_or_insert_with(|| (user, sounding.symbol(user)));
            self.samples.resize(layout.frame_samples, ZERO);
            vector::append(&mut self.samples, symbol);
        }
        &self.samples
    }
}
