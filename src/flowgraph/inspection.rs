//! Looking inside a receiver: its details, and taps on its stages.

use super::Flowgraph;
use crate::{Error, Receiver, Result};

/// What a tap before the first stage is called.
const FRAME_SYNC: &str = "frame-sync";

impl Flowgraph {
    /// Like [`Self::receiver`], but each reception has its [`details`](crate::Reception::details).
    pub fn detailed_receiver(&self, name: &str) -> Result<Receiver> {
        self.inspected(name, &[])?.receiver(name)
    }

    /// This flowgraph with `receiver` keeping its details, and the output of the stages in `taps`.
    pub(crate) fn inspected(&self, receiver: &str, taps: &[String]) -> Result<Self> {
        let mut design = self.design(receiver)?.clone();
        let labels = labels(&design.stage_names());
        if let Some(unknown) = taps.iter().find(|tap| *tap != FRAME_SYNC && !labels.contains(tap)) {
            let problem = format!("{unknown:?} is not one of {FRAME_SYNC}, {}", labels.join(", "));
            return Err(Error::setting("--tap", problem));
        }
        design.detailed = true;
        if taps.iter().any(|tap| tap == FRAME_SYNC) {
            design.chain[0].taps.input = Some(FRAME_SYNC.to_owned());
        }
        for (stage, label) in design.chain.iter_mut().zip(labels) {
            stage.taps.output = taps.contains(&label).then_some(label);
        }
        let mut flowgraph = self.clone();
        flowgraph
            .receivers
            .iter_mut()
            .filter(|other| other.name == receiver)
            .for_each(|slot| *slot = design.clone());
        Ok(flowgraph)
    }
}

/// A stage that comes again has its turn behind its name, as in `decoding-2`.
fn labels(names: &[&str]) -> Vec<String> {
    let label = |(index, name): (usize, &&str)| match names[..index]
        .iter()
        .filter(|earlier| *earlier == name)
        .count()
    {
        0 => (*name).to_owned(),
        earlier => format!("{name}-{}", earlier + 1),
    };
    names.iter().enumerate().map(label).collect()
}
