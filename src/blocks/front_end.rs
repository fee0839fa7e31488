//! The block around the front end.

use super::Meters;
use super::meters::Load;
use super::queue::{Input, Output};
use crate::stream::Chunk;
use crate::waveform::FrontEnd;
use futuresdr::runtime::dev::prelude::*;

/// The source's own buffer, now with samples at the waveform's rate.
pub struct Clean {
    pub chunk: Chunk,
    /// The place of a break in the stream, at or after the first of these samples.
    pub gap_sample: Option<i64>,
}

#[derive(Block)]
pub struct FrontEndBlock {
    #[input]
    input: Input<Chunk>,
    #[output]
    output: Output<Clean>,
    front_end: FrontEnd,
    taken_samples: u64,
    load: Load,
}

impl FrontEndBlock {
    pub fn new(front_end: FrontEnd, meters: &mut Meters) -> Self {
        let load = meters.load("front end");
        Self { input: Input::default(), output: Output::default(), front_end, taken_samples: 0, load }
    }
}

impl Kernel for FrontEndBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room()
            && let Some(mut chunk) = self.input.receive()
        {
            let gap_sample =
                chunk.gap.map(|_| (self.taken_samples as f64 * self.front_end.rate_ratio()) as i64);
            self.taken_samples += chunk.samples.len() as u64;
            self.load.measure(|| self.front_end.process(&mut chunk.samples));
            self.output.send(Clean { chunk, gap_sample });
        }
        if self.input.finished() && self.output.has_room() {
            let mut chunk = Chunk::default();
            self.front_end.finish(&mut chunk.samples);
            self.output.send(Clean { chunk, gap_sample: None });
            io.finished = true;
        }
        Ok(())
    }
}
