//! The front end as a block of its own.

use super::{Input, Output, SampleBuffer};
use crate::waveform::FrontEnd;
use futuresdr::runtime::dev::prelude::*;

/// Cleans a source's samples, and brings them to the link's rate. It comes from
/// [`Flowgraph::front_end_block`](crate::Flowgraph::front_end_block).
#[derive(Block)]
pub struct FrontEndBlock {
    #[input]
    input: Input<SampleBuffer>,
    #[output]
    output: Output<SampleBuffer>,
    front_end: FrontEnd,
}

impl FrontEndBlock {
    pub(crate) fn new(front_end: FrontEnd) -> Self {
        Self { input: Input::default(), output: Output::default(), front_end }
    }
}

#[doc(hidden)]
impl Kernel for FrontEndBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room() {
            let Some(mut buffer) = self.input.receive() else {
                if self.input.finished() {
                    self.output.send(SampleBuffer::remainder_of(&mut self.front_end));
                    io.finished = true;
                }
                break;
            };
            buffer.pass_through(&mut self.front_end);
            self.output.send(buffer);
        }
        Ok(())
    }
}
