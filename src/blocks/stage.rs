//! The block around one stage of a receiver.

use super::meters::Load;
use super::{Input, Output};
use crate::waveform::Stage;
use futuresdr::runtime::dev::prelude::*;

/// Runs any [`Stage`]. Its ports have the stage's types, so only a fitting block connects.
#[derive(Block)]
pub struct StageBlock<S: Stage> {
    #[input]
    input: Input<S::Input>,
    #[output]
    output: Output<S::Output>,
    stage: S,
    load: Load,
}

impl<S: Stage> StageBlock<S> {
    /// Wraps `stage`.
    pub fn new(stage: S) -> Self {
        Self::metered(stage, Load::default())
    }

    pub(crate) fn metered(stage: S, load: Load) -> Self {
        Self { input: Input::default(), output: Output::default(), stage, load }
    }
}

#[doc(hidden)]
impl<S: Stage> Kernel for StageBlock<S> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room()
            && let Some(value) = self.input.receive()
        {
            self.output.send(self.load.measure(|| self.stage.process(value)));
        }
        io.finished = self.input.finished();
        Ok(())
    }
}
