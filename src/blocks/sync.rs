//! The block around frame sync, which deals frames to the workers in turn.

use super::meters::Load;
use super::{Input, Output, SampleBuffer};
use crate::waveform::{FrameSync, Samples};
use futuresdr::runtime::dev::prelude::*;

/// Finds frames in a stream, and cuts them out. It comes from
/// [`Flowgraph::sync_block`](crate::Flowgraph::sync_block).
#[derive(Block)]
pub struct SyncBlock<V: From<Samples> + Send + 'static> {
    #[input]
    input: Input<SampleBuffer>,
    #[output]
    outputs: Vec<Output<V>>,
    sync: FrameSync,
    most_frames_in_use: usize,
    next_worker: usize,
    flushed: bool,
    load: Load,
}

impl<V: From<Samples> + Send + 'static> SyncBlock<V> {
    /// The port that frames leave by.
    pub fn output(&mut self) -> &mut Output<V> {
        self.worker_output(0)
    }

    /// Whoever drops a frame must wake the block, unless `most_frames_in_use` is out of reach.
    pub(crate) fn new(sync: FrameSync, workers: usize, most_frames_in_use: usize, load: Load) -> Self {
        Self {
            input: Input::default(),
            outputs: (0..workers).map(|_| Output::default()).collect(),
            sync,
            most_frames_in_use,
            next_worker: 0,
            flushed: false,
            load,
        }
    }

    pub(crate) fn worker_output(&mut self, worker: usize) -> &mut Output<V> {
        &mut self.outputs[worker]
    }
}

#[doc(hidden)]
impl<V: From<Samples> + Send + 'static> Kernel for SyncBlock<V> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        loop {
            if self.sync.has_frame() {
                let output = &self.outputs[self.next_worker];
                if !output.has_room() || self.sync.frames_in_use() >= self.most_frames_in_use {
                    break;
                }
                if let Some(samples) = self.load.measure(|| self.sync.cut()) {
                    output.send(samples.into());
                    self.next_worker = (self.next_worker + 1) % self.outputs.len();
                }
            } else if let Some(buffer) = self.input.receive() {
                self.load.measure(|| buffer.push_into(&mut self.sync));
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
