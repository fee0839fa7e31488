//! The block around frame sync, which deals frames to the workers in turn.

use super::meters::Load;
use super::queue::{Input, Output, Pool, Return};
use super::source::Clean;
use super::{Meters, SourceBlock};
use crate::stream::Chunk;
use crate::waveform::{Frame, FrameSync};
use futuresdr::runtime::dev::prelude::*;

#[derive(Block)]
pub struct SyncBlock {
    #[input]
    input: Input<Clean>,
    #[output]
    outputs: Vec<Output<Box<Frame>>>,
    sync: FrameSync,
    spent: Pool<Chunk>,
    /// Every frame buffer that is not on its way through the stages.
    idle_frames: crossbeam_channel::Receiver<Box<Frame>>,
    next_worker: usize,
    flushed: bool,
    load: Load,
}

impl SyncBlock {
    pub fn new(sync: FrameSync, workers: usize, source: &SourceBlock, meters: &mut Meters) -> Self {
        Self {
            input: Input::default(),
            outputs: (0..workers).map(|_| Output::default()).collect(),
            sync,
            spent: source.pool.clone(),
            idle_frames: crossbeam_channel::never(),
            next_worker: 0,
            flushed: false,
            load: meters.load("frame sync"),
        }
    }

    pub fn worker_output(&mut self, worker: usize) -> &mut Output<Box<Frame>> {
        &mut self.outputs[worker]
    }

    /// Gives the block, once added to a flowgraph, the only `count` frame buffers that it will
    /// ever have, and returns the way back for them.
    pub fn stock_frames(&mut self, count: usize) -> Return<Box<Frame>> {
        let (way_back, idle_frames) = self.outputs[0].return_path(count);
        (0..count).for_each(|_| way_back.give_back(Box::default()));
        self.idle_frames = idle_frames;
        way_back
    }
}

impl Kernel for SyncBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        loop {
            if self.sync.has_frame() {
                let output = &self.outputs[self.next_worker];
                let Some(mut frame) = output.has_room().then(|| self.idle_frames.try_recv().ok()).flatten()
                else {
                    break;
                };
                self.load.measure(|| self.sync.cut(&mut frame));
                output.send(frame);
                self.next_worker = (self.next_worker + 1) % self.outputs.len();
            } else if let Some(clean) = self.input.receive() {
                clean.gap_sample.into_iter().for_each(|sample| self.sync.mark_gap(sample));
                self.load.measure(|| self.sync.push(&clean.chunk.samples));
                self.spent.give_back(clean.chunk);
            } else if self.input.finished() && !self.flushed {
                self.sync.finish();
                self.flushed = true;
            } else {
                io.finished = self.flushed;
                break;
            }
        }
        Ok(())
    }
}
