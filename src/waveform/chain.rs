//! A whole receiver on the calling thread: the same parts that the blocks wrap, with no runtime.

use super::stage::{AnyStage, AnyValue, Value};
use super::sync::cancellation::Cancellation;
use super::{Frame, FrameSync, FrontEnd, Samples, Stage};
use crate::dsp::{Complex32, vector};
use crate::stream::CHUNK_SAMPLES;

pub struct Chain {
    front_end: FrontEnd,
    sync: FrameSync,
    cancellation: Option<Cancellation>,
    stages: Vec<AnyStage>,
    clean: Vec<Complex32>,
}

impl Chain {
    pub fn new(front_end: FrontEnd, sync: FrameSync, stages: Vec<AnyStage>) -> Self {
        Self { front_end, sync, cancellation: None, stages, clean: Vec::new() }
    }

    /// The same chain, with decoded frames subtracted from the stream if there is a `cancellation`.
    pub fn with(mut self, cancellation: Option<Cancellation>) -> Self {
        self.cancellation = cancellation;
        if let Some(cancellation) = &mut self.cancellation {
            cancellation.start(&mut self.sync);
            self.stages.push(cancellation.last_stage());
        }
        self
    }

    /// Takes more of the stream, and passes on each frame that it completes.
    pub fn push(&mut self, samples: &[Complex32], deliver: &mut dyn FnMut(&Frame)) {
        for chunk in samples.chunks(CHUNK_SAMPLES) {
            self.clean.clear();
            vector::append(&mut self.clean, chunk);
            self.front_end.process(&mut self.clean);
            self.sync.mark_hits(&self.front_end.take_hits());
            self.sync.push(&self.clean);
            self.drain(deliver);
        }
    }

    /// Takes more of the stream only for the front end to learn from. Frame sync gets silence for it.
    pub fn pass_over(&mut self, samples: &[Complex32]) {
        for chunk in samples.chunks(CHUNK_SAMPLES) {
            self.clean.clear();
            vector::append(&mut self.clean, chunk);
            self.front_end.process(&mut self.clean);
            self.clean.fill(Complex32::ZERO);
            self.sync.mark_hits(&self.front_end.take_hits());
            self.sync.push(&self.clean);
            self.drain(&mut |_| {});
        }
    }

    /// Ends the stream, passes on its last frames, and is ready for another.
    pub fn finish(&mut self, deliver: &mut dyn FnMut(&Frame)) {
        self.front_end.finish(&mut self.clean);
        self.sync.mark_hits(&self.front_end.take_hits());
        self.sync.push(&self.clean);
        self.sync.finish();
        self.drain(deliver);
        self.front_end.restart();
        self.sync.restart();
        self.cancellation.iter_mut().for_each(|cancellation| cancellation.restart(&mut self.sync));
    }

    fn drain(&mut self, deliver: &mut dyn FnMut(&Frame)) {
        let mut decode = |samples: Samples| -> AnyValue {
            self.stages.iter_mut().fold(samples.into(), |value, stage| stage.process(value))
        };
        let Some(cancellation) = &mut self.cancellation else {
            while let Some(samples) = self.sync.cut() {
                deliver(decode(samples).frame());
            }
            return;
        };
        while let Some(samples) = cancellation.cut(&mut self.sync) {
            cancellation.take_back(decode(samples));
        }
        while let Some(packets) = cancellation.release() {
            deliver(packets.frame());
        }
    }
}
