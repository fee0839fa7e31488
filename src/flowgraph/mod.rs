//! Flowgraph files: reading and checking them, and wiring the blocks that they describe.

mod front_end;
mod inspection;
mod overrides;
mod parts;
mod pipeline;
pub mod presets;
mod receivers;
mod stated;
mod steering;
mod unread;

pub use pipeline::{Next, Pipeline, Source};
pub use receivers::{DEFAULT_RECEIVER, ReceiverDesign};
pub use unread::{ChannelUse, Usage};

use crate::air::{Air, Feed, load_recording};
use crate::channel::{ChannelSettings, Geometry};
use crate::dsp::Complex32;
use crate::link::{Code, Modulation, Packet};
use crate::settings::{Choice, Section, parse_toml, read_text, suggestion};
use crate::waveform::front_end::DefenceSettings;
use crate::waveform::{Chain, FrameSync, Input, Kind, Knowledge, Layout, Link, Timing, Truths, Waveform};
use crate::{Error, Receiver, Result};
use std::path::Path;
use std::sync::Arc;
use toml::Table;

const VERSION: usize = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;
const MAX_USERS: usize = 256;
/// 2 GiB.
const MAX_SIMULATED_SAMPLES: f64 = (1u64 << 28) as f64;

/// A checked description of one link: its frame, its users, a simulated channel and named
/// receivers.
#[derive(Clone)]
pub struct Flowgraph {
    pub(crate) name: String,
    pub(crate) description: String,
    /// The file's keys, with overrides applied.
    pub(crate) table: Table,
    pub(crate) kind: Kind,
    pub(crate) link: Link,
    pub(crate) waveform: Arc<dyn Waveform>,
    pub(crate) channel: ChannelSettings,
    pub(crate) defences: DefenceSettings,
    pub(crate) receivers: Vec<ReceiverDesign>,
    /// The receivers that are there without overrides.
    file_receivers: Vec<String>,
    /// The version in which files are sent.
    air_interface: usize,
}

impl Flowgraph {
    /// Loads a built-in preset by its name, or else a flowgraph file by its path.
    pub fn load(preset_or_path: &str) -> Result<Self> {
        Self::load_with(preset_or_path, &[] as &[&str])
    }

    /// Like [`Self::load`], after applying `overrides` such as `"channel.snr_db=12"`.
    pub fn load_with(preset_or_path: &str, overrides: &[impl AsRef<str>]) -> Result<Self> {
        let mut table = parse_toml(&Self::text(preset_or_path)?)
            .map_err(|problem| Error::file(preset_or_path, problem))?;
        let is_set =
            |key: &str| overrides.iter().any(|assignment| overrides::key(assignment.as_ref()) == key);
        // A list of stages that only spells out what the keys choose gives way to a change of those
        // keys. An error in the file may be one that the overrides mend.
        let as_written = Self::from_table(preset_or_path.to_owned(), table.clone());
        for receiver in as_written.iter().flat_map(|flowgraph| &flowgraph.receivers) {
            let key = format!("receivers.{}.stages", receiver.name);
            if receiver.spells_default_chain && !is_set(&key) {
                overrides::apply(&mut table, &format!("{key}="))?;
            }
        }
        let file_receivers = unread::receivers_in(&table);
        let flowgraph = if overrides.is_empty() {
            Self { table, ..as_written? }
        } else {
            overrides.iter().try_for_each(|assignment| overrides::apply(&mut table, assignment.as_ref()))?;
            Self { file_receivers, ..Self::from_table(preset_or_path.to_owned(), table)? }
        };
        for ReceiverDesign { name, overruled_keys, .. } in &flowgraph.receivers {
            let stages = format!("receivers.{name}.stages");
            for key in overruled_keys.iter().map(|key| format!("receivers.{name}.{key}")) {
                if is_set(&key) || !is_set(&stages) {
                    tracing::warn!("{key} has no effect, since {stages} says otherwise");
                }
            }
        }
        Ok(flowgraph)
    }

    /// Samples per second.
    pub fn sample_rate(&self) -> f64 {
        self.link.sample_rate
    }

    /// How many users share the link.
    pub fn users(&self) -> usize {
        self.link.users
    }

    /// The receiver of the `[receivers.NAME]` table called `name`; presets have `best` and `paper`.
    ///
    /// A receiver that must be told the truth, such as `genie`, is refused.
    pub fn receiver(&self, name: &str) -> Result<Receiver> {
        self.chain(self.design(name)?, None).map(|chain| Receiver::new(chain, self.link))
    }

    /// The samples that arrive when user `k` sends `messages[k]` through the file's channel.
    /// Users without a message are silent. More than 2²⁸ samples are refused.
    pub fn simulate(&self, messages: &[impl AsRef<[u8]>], seed: u64) -> Result<Vec<Complex32>> {
        let mut samples = Vec::new();
        self.air_with_messages(messages, seed)?.read_to_end(&mut samples)?;
        Ok(samples)
    }

    /// The stream of [`Self::simulate`].
    pub(crate) fn air_with_messages(&self, messages: &[impl AsRef<[u8]>], seed: u64) -> Result<Air> {
        if messages.len() > self.users() {
            return Err(Error::setting(
                "users",
                format!("{} are too few for {} messages", self.users(), messages.len()),
            ));
        }
        let longest = messages.iter().map(|message| message.as_ref().len()).max().unwrap_or(0);
        let frames = longest.div_ceil(self.layout().codec.payload_bytes()).max(1) as f64;
        let frame_samples =
            self.layout().frame_samples as f64 + 2.0 * self.channel.traffic.mean_silence_samples();
        if frames * frame_samples / (1.0 - self.channel.silence_probability) > MAX_SIMULATED_SAMPLES {
            return Err(Error::Run(format!(
                "the simulation may pass the limit of {MAX_SIMULATED_SAMPLES} samples in memory"
            )));
        }
        let feed = |user: usize| match messages.get(user) {
            Some(message) => Feed::message(message.as_ref()),
            None => Ok(Feed::Silent),
        };
        Ok(self.air((0..self.users()).map(feed).collect::<Result<_>>()?, None, seed))
    }

    /// The text of a preset or file.
    pub(crate) fn text(preset_or_path: &str) -> Result<String> {
        let path = Path::new(preset_or_path);
        match presets::text(preset_or_path) {
            Some(text) => Ok(text.to_owned()),
            None if path.exists() => read_text(path, MAX_FILE_BYTES),
            None => {
                let presets = presets::names().collect::<Vec<_>>().join(", ");
                Err(Error::file(path, format!("no such flowgraph file or preset; the presets are {presets}")))
            }
        }
    }

    /// This flowgraph with more overrides.
    pub(crate) fn with(&self, overrides: &[impl AsRef<str>]) -> Result<Self> {
        let mut table = self.table.clone();
        overrides.iter().try_for_each(|assignment| overrides::apply(&mut table, assignment.as_ref()))?;
        Ok(Self {
            file_receivers: self.file_receivers.clone(),
            ..Self::from_table(self.name.clone(), table)?
        })
    }

    fn from_table(name: String, table: Table) -> Result<Self> {
        let mut root = Section::root(table.clone());
        root.version(VERSION)?;
        let description = root.optional_text("description")?.unwrap_or_default();
        let Some(kind) = root.optional_choice::<Kind>("waveform")? else {
            return Err(Error::file(
                name,
                "is not a flowgraph: it has no `waveform` key; `tutti show ofdma` prints one",
            ));
        };
        let mut coding = root.section("link")?;
        let link = Link {
            sample_rate: root.number("sample_rate", 1e3..=1e10, 10e6)?,
            users: root.count("users", 1..=MAX_USERS, 4)?,
            modulation: coding.choice("modulation", Modulation::Qpsk)?,
            code: coding.choice("code", Code::Half)?,
            max_offset_hz: root.number("max_offset_hz", 0.0..=1e9, 100e3)?,
            known: root.choice("known", Knowledge::Nothing)?,
        };
        let air_interface = coding.count("air_interface", 1..=Packet::VERSION, 2)?;
        coding.finish()?;
        if link.known == Knowledge::Everything {
            return Err(root.error("known", "only a receiver named genie is told everything"));
        }
        let mut frame = root.section("frame")?;
        let waveform = kind.read(&mut frame, &link)?;
        frame.finish()?;
        let mut channel =
            ChannelSettings::read(root.section("channel")?, &geometry(&link, waveform.layout()))?;
        if let Some(recording) = &mut channel.radio.interference.recording {
            load_recording(recording, link.sample_rate)?;
        }
        // A paper's experiment has no front end.
        let defences = DefenceSettings::read(root.section("front_end")?, link.known == Knowledge::Nothing)?;
        let receivers = receivers::read(root.section("receivers")?, &*waveform, link.known)?;
        root.finish()?;
        let file_receivers = unread::receivers_in(&table);
        Ok(Self {
            name,
            description,
            table,
            kind,
            link,
            waveform,
            channel,
            defences,
            receivers,
            file_receivers,
            air_interface,
        })
    }

    pub(crate) fn layout(&self) -> &Layout {
        self.waveform.layout()
    }

    pub(crate) fn design(&self, name: &str) -> Result<&ReceiverDesign> {
        self.receivers.iter().find(|receiver| receiver.name == name).ok_or_else(|| {
            let names = self.receiver_names();
            let meant =
                suggestion(name, &names).map_or(String::new(), |meant| format!("; did you mean {meant}?"));
            Error::setting("receiver", format!("{name:?} is not one of {}{meant}", names.join(", ")))
        })
    }

    /// The stream in which each user sends its feed through this flowgraph's channel.
    pub(crate) fn air(&self, feeds: Vec<Feed>, frames: Option<u64>, seed: u64) -> Air {
        let feeds = feeds.into_iter().map(|feed| feed.for_air_interface(self.air_interface, seed)).collect();
        Air::new(
            self.waveform.clone(),
            geometry(&self.link, self.layout()),
            self.channel.clone(),
            feeds,
            frames,
            seed,
        )
    }

    /// This flowgraph with a wire for its channel.
    pub(crate) fn unimpaired(&self) -> Self {
        Self { channel: ChannelSettings::default(), ..self.clone() }
    }

    /// Frame sync for `receiver`; one that is told things needs the simulator's `truths`.
    pub(crate) fn frame_sync(&self, receiver: &ReceiverDesign, truths: Option<Truths>) -> Result<FrameSync> {
        let search = (receiver.known == Knowledge::Nothing).then(|| self.waveform.frame_search()).flatten();
        let timing = match (search, truths) {
            (Some(search), _) => Timing::Searched(search),
            (None, Some(truths)) if receiver.known > Knowledge::Nothing => {
                Timing::Told { truths, known: receiver.known, each_user: !self.waveform.users_share_timing() }
            }
            _ => {
                let name = &receiver.name;
                let link = self.kind.name();
                let problem = format!(
                    "{name} in {} is told {}, so it runs only in loopback, sweep and bench; the preset {link} is a working link",
                    self.name,
                    receiver.known.description()
                );
                return Err(Error::setting("receiver", problem));
            }
        };
        let mut sync = FrameSync::new(timing, self.layout(), self.users());
        sync.detailed = receiver.detailed;
        Ok(sync)
    }

    /// `receiver` without the runtime, for samples at this flowgraph's own rate.
    pub(crate) fn chain(&self, receiver: &ReceiverDesign, truths: Option<Truths>) -> Result<Chain> {
        let front_end = self.front_end_told(Input::centred(self.sample_rate()), receiver.known)?;
        let chain = Chain::new(front_end, self.frame_sync(receiver, truths)?, receiver.stages()?);
        Ok(chain.with(receiver.cancellation(&self.waveform)))
    }
}

impl std::fmt::Debug for Flowgraph {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Flowgraph").field("name", &self.name).field("keys", &self.table).finish()
    }
}

fn geometry(link: &Link, layout: &Layout) -> Geometry {
    let Layout { fft_size, frame_samples, user_power, .. } = *layout;
    Geometry { sample_rate: link.sample_rate, users: link.users, fft_size, frame_samples, user_power }
}
