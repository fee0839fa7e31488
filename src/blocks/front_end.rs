//! The block around the front end.

use super::meters::Load;
use super::queue::{Input, Output, Pool};
use super::{Meters, SourceBlock};
use crate::stream::Chunk;
use crate::waveform::FrontEnd;
use futuresdr::runtime::dev::prelude::*;

/// Samples at the waveform's rate.
#[derive(Default)]
pub struct Clean {
    pub samples: Vec<Complex32>,
    /// The place of a break in the stream, at or after the first of `samples`.
    pub gap_sample: Option<i64>,
}

#[derive(Block)]
pub struct FrontEndBlock {
    #[input]
    input: Input<Chunk>,
    #[output]
    output: Output<Clean>,
    front_end: FrontEnd,
    spent: Pool<Chunk>,
    pub(super) pool: Pool<Clean>,
    taken_samples: u64,
    load: Load,
}

impl FrontEndBlock {
    pub fn new(front_end: FrontEnd, source: &SourceBlock, meters: &mut Meters) -> Self {
        let (spent, load) = (source.pool.clone(), meters.load("front end"));
        Self {
            input: Input::default(),
            output: Output::default(),
            front_end,
            spent,
            pool: Pool::new(),
            taken_samples: 0,
            load,
        }
    }

    fn emit(&mut self, gap_sample: Option<i64>, fill: impl FnOnce(&mut FrontEnd, &mut Vec<Complex32>)) {
        let mut clean = Clean { gap_sample, ..self.pool.take() };
        clean.samples.clear();
        self.load.measure(|| fill(&mut self.front_end, &mut clean.samples));
        self.output.send(clean);
    }
}

impl Kernel for FrontEndBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room()
            && let Some(chunk) = self.input.receive()
        {
            let gap_sample =
                chunk.gap.map(|_| (self.taken_samples as f64 * self.front_end.rate_ratio()) as i64);
            self.emit(gap_sample, |front_end, output| front_end.process(&chunk.samples, output));
            self.taken_samples += chunk.samples.len() as u64;
            self.spent.give_back(chunk);
        }
        if self.input.finished() && self.output.has_room() {
            self.emit(None, FrontEnd::finish);
            io.finished = true;
        }
        Ok(())
    }
}
