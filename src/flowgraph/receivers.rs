//! The `[receivers.NAME]` tables, each with its chain of stages.

use crate::settings::Section;
use crate::waveform::stage::{AnyStage, Catalogue, Maker, wire};
use crate::waveform::sync::cancellation::{self, Cancellation};
use crate::waveform::{Knowledge, Waveform};
use crate::{Error, Result};
use std::sync::Arc;

pub const DEFAULT_RECEIVER: &str = "best";
const MAX_RECEIVERS: usize = 64;
const MAX_STAGES: usize = 64;

/// One `[receivers.NAME]` table.
#[derive(Clone)]
pub struct ReceiverDesign {
    pub name: String,
    pub known: Knowledge,
    pub chain: Vec<Maker>,
    /// Whether it keeps every symbol, and its filters' trajectories.
    pub detailed: bool,
    /// None unless decoded frames are subtracted from the stream.
    cancellation: Option<cancellation::Settings>,
    /// The waveform's own view of the table.
    pub(super) design: Arc<dyn Catalogue>,
    /// Whether `stages` is there, and says only what the other keys choose anyway.
    pub(super) spells_default_chain: bool,
    /// The keys that are there, and that `stages` contradicts.
    pub(super) overruled_keys: Vec<&'static str>,
}

impl ReceiverDesign {
    /// One worker's stages.
    pub fn stages(&self) -> Result<Vec<AnyStage>> {
        self.chain.iter().map(Maker::make).collect()
    }

    /// What decides on its frames in the place of frame sync, if anything does.
    pub fn cancellation(&self, waveform: &Arc<dyn Waveform>) -> Option<Cancellation> {
        Cancellation::new(self.cancellation.filter(|_| self.known == Knowledge::Nothing)?, waveform.clone())
    }

    pub fn stage_names(&self) -> Vec<&'static str> {
        self.chain.iter().map(Maker::name).collect()
    }

    fn read(name: String, mut section: Section, waveform: &dyn Waveform, known: Knowledge) -> Result<Self> {
        let given_keys = section.keys();
        let listed = section.optional_texts("stages", MAX_STAGES)?;
        let mut design = waveform.receiver(&mut section, known)?;
        let cancellation = match waveform.overlap_search() {
            Some(_) => cancellation::Settings::read(&mut section)?,
            None => None,
        };
        let default_chain: Vec<String> = design.chain().into_iter().map(str::to_owned).collect();
        let names = listed.as_ref().unwrap_or(&default_chain);
        let mut overruled_keys = design.follow(names, &section)?;
        overruled_keys.retain(|key| given_keys.iter().any(|given| given == key));
        let chain = wire(&*design, names, &mut section)?;
        section.finish()?;
        let spells_default_chain = listed == Some(default_chain);
        Ok(Self {
            name,
            known,
            chain,
            detailed: false,
            cancellation,
            design: design.into(),
            spells_default_chain,
            overruled_keys,
        })
    }
}

/// Reads every receiver. `best` exists even if the file has no table for it, with the defaults.
pub fn read(mut tables: Section, waveform: &dyn Waveform, known: Knowledge) -> Result<Vec<ReceiverDesign>> {
    let mut names = tables.keys();
    if names.len() > MAX_RECEIVERS {
        return Err(Error::setting("receivers", format!("{} are more than {MAX_RECEIVERS}", names.len())));
    }
    names.retain(|name| name != DEFAULT_RECEIVER);
    names.insert(0, DEFAULT_RECEIVER.to_owned());
    let read = |name: String| {
        if name.is_empty() || !name.chars().all(|letter| letter.is_alphanumeric() || "-_+".contains(letter)) {
            return Err(tables.error(&name, "a receiver's name is made of letters, digits, -, _ and +"));
        }
        let known = if name == "genie" || name.starts_with("genie-") { Knowledge::Everything } else { known };
        let section = tables.section(&name)?;
        ReceiverDesign::read(name, section, waveform, known)
    };
    names.into_iter().map(read).collect()
}
