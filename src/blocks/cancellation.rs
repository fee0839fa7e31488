//! The block that stands for frame sync where decoded frames are subtracted from the stream.

use super::meters::Load;
use super::{Input, Output, SampleBuffer};
use crate::waveform::FrameSync;
use crate::waveform::stage::AnyValue;
use crate::waveform::sync::cancellation::Cancellation;
use futuresdr::runtime::dev::prelude::*;

/// Deals frames to the workers in turn, takes them back in the same turn, and passes them on when
/// they are final.
#[derive(Block)]
pub struct CancellationBlock {
    #[input]
    input: Input<SampleBuffer>,
    #[output]
    to_workers: Vec<Output<AnyValue>>,
    #[input]
    from_workers: Vec<Input<AnyValue>>,
    #[output]
    output: Output<AnyValue>,
    sync: FrameSync,
    cancellation: Cancellation,
    most_frames_out: usize,
    frames_dealt: usize,
    frames_back: usize,
    load: Load,
}

impl CancellationBlock {
    pub(crate) fn new(
        mut sync: FrameSync,
        mut cancellation: Cancellation,
        workers: usize,
        most_frames_out: usize,
        load: Load,
    ) -> Self {
        cancellation.start(&mut sync);
        Self {
            input: Input::default(),
            to_workers: (0..workers).map(|_| Output::default()).collect(),
            from_workers: (0..workers).map(|_| Input::default()).collect(),
            output: Output::default(),
            sync,
            cancellation,
            most_frames_out,
            frames_dealt: 0,
            frames_back: 0,
            load,
        }
    }

    pub(crate) fn worker_output(&mut self, worker: usize) -> &mut Output<AnyValue> {
        &mut self.to_workers[worker]
    }

    pub(crate) fn worker_input(&mut self, worker: usize) -> &mut Input<AnyValue> {
        &mut self.from_workers[worker]
    }

    fn collect(&mut self) {
        let workers = self.from_workers.len();
        while let Some(value) = self.from_workers[self.frames_back % workers].receive() {
            self.cancellation.take_back(value);
            self.frames_back += 1;
        }
    }

    /// Returns false if the workers have no room for more.
    fn deal(&mut self) -> bool {
        loop {
            let worker = &self.to_workers[self.frames_dealt % self.to_workers.len()];
            if !worker.has_room() || self.cancellation.frames_out() >= self.most_frames_out {
                self.load.measure(|| self.cancellation.advance(&mut self.sync));
                return false;
            }
            let Some(samples) = self.load.measure(|| self.cancellation.cut(&mut self.sync)) else {
                return true;
            };
            worker.send(samples.into());
            self.frames_dealt += 1;
        }
    }

    /// Returns false if the reader has no room for more.
    fn release(&mut self) -> bool {
        while self.output.has_room() {
            let Some(value) = self.cancellation.release() else { return true };
            self.output.send(value);
        }
        false
    }
}

impl Kernel for CancellationBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        self.collect();
        let workers_have_room = self.deal();
        let reader_has_room = self.release();
        if self.sync.has_ended() {
            io.finished = workers_have_room && self.cancellation.is_idle();
        } else if workers_have_room && reader_has_room && !self.cancellation.awaits_results(&self.sync) {
            if let Some(buffer) = self.input.receive() {
                self.load.measure(|| buffer.push_into(&mut self.sync));
                io.call_again = true;
            } else if self.input.finished() {
                self.sync.finish();
                io.call_again = true;
            }
        }
        Ok(())
    }
}
