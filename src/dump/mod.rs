//! `--dump`: what the receiver made of every packet, in files that NumPy and MATLAB read.
//! `docs/dumps.md` describes them.

mod arrays;
mod folder;
mod npy;
mod table;
mod truth;

use crate::air::SentFrames;
use crate::dsp::Complex32;
use crate::waveform::{Frame, Link};
use crate::{Details, Flowgraph, Reception, Result, files};
use arrays::{Taps, Trajectories};
use folder::Folder;
use npy::Npy;
use serde_json::json;
use std::path::PathBuf;
use table::{Table, cell};
use truth::Labels;

const FORMAT_VERSION: u32 = 1;
const COLUMNS: [&str; 10] =
    ["user", "seq", "sample", "crc_ok", "snr_db", "cfo_hz", "delay_samples", "evm_db", "iterations", "frame"];

/// A file whose rows a reader sees only once they are committed.
trait Growing {
    /// Does the slow part of [`Self::commit`].
    fn flush(&mut self) -> Result<()>;

    fn commit(&mut self) -> Result<()>;
}

/// How many rows the files hold.
#[derive(Clone, Copy, Default)]
struct Rows {
    packets: u64,
    /// Only frames with a packet count.
    frames: u64,
}

pub struct Dump {
    folder: Folder,
    link: Link,
    source_rate: f64,
    rows: Rows,
    packets: Table,
    soft_bits: Npy<f32>,
    symbols: Npy<Complex32>,
    channel: Npy<Complex32>,
    frequencies_hz: Npy<f64>,
    taps: Taps,
    trajectories: Trajectories,
    labels: Option<Labels>,
}

/// What the user has asked for.
pub struct Request {
    pub folder: PathBuf,
    /// Stages, by name.
    pub taps: Vec<String>,
    pub overwrite: bool,
}

impl Request {
    /// The dump's place among the user's other files.
    pub fn place(&self) -> files::Folder<'_> {
        folder::place(&self.folder)
    }

    /// `flowgraph`, with `receiver` keeping what the dump needs.
    pub fn prepare(&self, flowgraph: &Flowgraph, receiver: &str) -> Result<Flowgraph> {
        flowgraph.inspected(receiver, &self.taps)
    }
}

impl Dump {
    /// For a flowgraph that `request` has prepared. A simulation gives what it has `sent`.
    pub fn create(
        request: &Request,
        flowgraph: &Flowgraph,
        receiver: &str,
        source_rate: f64,
        sent: Option<SentFrames>,
    ) -> Result<Self> {
        let design = flowgraph.design(receiver)?;
        let folder = Folder::prepare(&request.folder, request.overwrite)?;
        let description = json!({
            "format_version": FORMAT_VERSION,
            "tutti_version": env!("CARGO_PKG_VERSION"),
            "flowgraph": flowgraph.name,
            "receiver": receiver,
            "stages": design.stage_names(),
            "sample_rate": flowgraph.sample_rate(),
            "source_sample_rate": source_rate,
            "settings": flowgraph.table,
        });
        folder.write("dump.json", &format!("{description:#}\n"))?;
        Ok(Self {
            link: flowgraph.link,
            source_rate,
            rows: Rows::default(),
            packets: folder.table("packets.csv", &COLUMNS)?,
            soft_bits: folder.npy("llr")?,
            symbols: folder.npy("symbols")?,
            channel: folder.npy("channel")?,
            frequencies_hz: folder.npy("frequencies_hz")?,
            taps: Taps::default(),
            trajectories: Trajectories::default(),
            labels: sent.map(|sent| Labels::new(&folder, flowgraph, sent)).transpose()?,
            folder,
        })
    }

    /// Adds a row for each user that was found in `frame`.
    pub fn add(&mut self, frame: &Frame) -> Result<()> {
        let before = self.rows;
        for reception in Reception::all_in(frame, self.link.sample_rate, self.source_rate) {
            let Some(details) = Details::of(frame, reception.user, &self.link) else { continue };
            self.packets.push(&[
                reception.user.to_string(),
                cell(reception.seq),
                reception.sample.to_string(),
                u8::from(reception.crc_ok()).to_string(),
                cell(reception.snr_db.map(|db| format!("{db:.2}"))),
                cell(reception.cfo_hz.map(|hz| format!("{hz:.2}"))),
                format!("{:.3}", details.delay_samples()),
                cell(details.evm_db().map(|db| format!("{db:.2}"))),
                details.iterations().to_string(),
                before.frames.to_string(),
            ]);
            self.soft_bits.push(details.soft_bits())?;
            self.symbols.push(details.symbols())?;
            self.channel.push(details.channel())?;
            self.frequencies_hz.push(details.frequencies_hz())?;
            self.trajectories.add(&self.folder, self.rows.packets, &details)?;
            self.taps.add(&self.folder, frame, Some(reception.user), self.rows.packets)?;
            if let Some(labels) = &mut self.labels {
                labels.add(frame, reception.user)?;
            }
            self.rows.packets += 1;
        }
        if self.rows.packets > before.packets {
            self.taps.add(&self.folder, frame, None, before.frames)?;
            self.rows.frames += 1;
        }
        self.labels.iter_mut().for_each(|labels| labels.forget_before(frame.start_sample));
        Ok(())
    }

    /// Makes all rows so far visible, in all files at nearly one moment. The table comes last, so
    /// no file ever has fewer rows than it.
    pub fn commit(&mut self) -> Result<()> {
        self.taps.pad_to(self.rows)?;
        let mut files: Vec<&mut dyn Growing> =
            vec![&mut self.soft_bits, &mut self.symbols, &mut self.channel, &mut self.frequencies_hz];
        files.extend(self.taps.files().chain(self.trajectories.files()));
        files.extend(self.labels.iter_mut().flat_map(Labels::files));
        files.push(&mut self.packets);
        files.iter_mut().try_for_each(|file| file.flush())?;
        files.iter_mut().try_for_each(|file| file.commit())
    }
}
