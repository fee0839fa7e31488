//! What a simulation really sent, row for row beside what was received.

use super::Growing;
use super::folder::Folder;
use super::npy::Npy;
use super::table::{Table, cell};
use crate::air::{Sent, SentFrames};
use crate::dsp::{Complex32, Tone, ZERO, to_db};
use crate::link::Codec;
use crate::waveform::Frame;
use crate::{Flowgraph, Result};
use std::collections::VecDeque;
use std::sync::Arc;

const COLUMNS: [&str; 6] = ["user", "sent", "seq", "sample", "cfo_hz", "noise_db"];
/// A receiver may report a frame this many frame lengths after a later one.
const MEMORY_FRAMES: i64 = 64;

pub struct Labels {
    line: SentFrames,
    /// Each with its user.
    recent: VecDeque<(usize, Sent)>,
    codec: Arc<Codec>,
    frame_samples: i64,
    sample_rate: f64,
    table: Table,
    bits: Npy<i8>,
    channel: Npy<Complex32>,
}

impl Labels {
    pub fn new(folder: &Folder, flowgraph: &Flowgraph, line: SentFrames) -> Result<Self> {
        Ok(Self {
            line,
            recent: VecDeque::new(),
            codec: flowgraph.layout().codec.clone(),
            frame_samples: flowgraph.layout().frame_samples as i64,
            sample_rate: flowgraph.sample_rate(),
            table: folder.table("truth.csv", &COLUMNS)?,
            bits: folder.npy("truth_bits")?,
            channel: folder.npy("truth_channel")?,
        })
    }

    /// Adds the row for `user`'s packet in `frame`; an unknown one if no such packet was sent.
    pub fn add(&mut self, frame: &Frame, user: usize) -> Result<()> {
        self.recent.extend(self.line.try_iter());
        let found = &frame.users[user];
        let found_sample = (frame.start_sample as f64 + found.delay_samples).round();
        let is_found = |sent: &&Sent| {
            sent.arrival_sample(user)
                .is_some_and(|sample| 2.0 * (sample - found_sample).abs() < self.frame_samples as f64)
        };
        let own = self.recent.iter().filter(|(sender, _)| *sender == user);
        let Some(sent) = own.map(|(_, sent)| sent).find(is_found) else {
            let mut row = vec![user.to_string(), "0".to_owned()];
            row.resize(COLUMNS.len(), String::new());
            self.table.push(&row);
            self.bits.push(&[])?;
            return self.channel.push(&[]);
        };
        let Sent { truth, packet } = sent;
        self.table.push(&[
            user.to_string(),
            "1".to_owned(),
            cell(packet.contents().map(|(header, _)| header.seq)),
            cell(sent.arrival_sample(user).map(|sample| format!("{sample:.3}"))),
            cell(truth.cfo_cycles(user).map(|cycles| format!("{:.2}", cycles * self.sample_rate))),
            cell((truth.noise_power > 0.0).then(|| format!("{:.2}", to_db(truth.noise_power.into())))),
        ]);

        let mut bits = Vec::new();
        self.codec.encode(user, packet, &mut bits);
        self.bits.push(bytemuck::cast_slice(&bits))?;

        // At the estimate's moment and frequencies, with delays counted from the same sample.
        let estimate = &found.response;
        let mut gains = vec![ZERO; estimate.gains.len()];
        let moment = estimate.at_sample + (frame.start_sample - truth.start_sample) as f64;
        truth.response(user, moment, estimate.first_cycles, estimate.step_cycles, &mut gains);
        let late_samples = found_sample - truth.start_sample as f64;
        Tone::new(estimate.first_cycles * late_samples, estimate.step_cycles * late_samples)
            .rotate(&mut gains);
        self.channel.push(&gains)
    }

    /// Drops what was sent too long before `sample` to be reported any more.
    pub fn forget_before(&mut self, sample: i64) {
        self.recent.extend(self.line.try_iter());
        let oldest = sample - MEMORY_FRAMES * self.frame_samples;
        while self.recent.pop_front_if(|(_, sent)| sent.truth.start_sample < oldest).is_some() {}
    }

    pub fn files(&mut self) -> [&mut dyn Growing; 3] {
        [&mut self.bits, &mut self.channel, &mut self.table]
    }
}
