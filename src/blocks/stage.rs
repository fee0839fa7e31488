//! The block around one stage of a receiver.

use super::Meters;
use super::meters::Load;
use super::queue::{Input, Output};
use crate::waveform::{Frame, Stage};
use futuresdr::runtime::dev::prelude::*;

#[derive(Block)]
pub struct StageBlock {
    #[input]
    input: Input<Box<Frame>>,
    #[output]
    output: Output<Box<Frame>>,
    stage: Box<dyn Stage>,
    load: Load,
}

impl StageBlock {
    pub fn new(stage: Box<dyn Stage>, meters: &mut Meters) -> Self {
        Self { input: Input::default(), output: Output::default(), load: meters.load(stage.name()), stage }
    }
}

impl Kernel for StageBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room()
            && let Some(mut frame) = self.input.receive()
        {
            self.load.measure(|| self.stage.process(&mut frame));
            self.output.send(frame);
        }
        io.finished = self.input.finished();
        Ok(())
    }
}
