//! A whole receiver on the calling thread: the same parts that the blocks wrap, with no runtime.

use super::stage::{AnyStage, Value};
use super::{Frame, FrameSync, FrontEnd, Stage};
use crate::dsp::{Complex32, vector};
use crate::stream::CHUNK_SAMPLES;

pub struct Chain {
    front_end: FrontEnd,
    sync: FrameSync,
    stages: Vec<AnyStage>,
    clean: Vec<Complex32>,
}

impl Chain {
    pub fn new(front_end: FrontEnd, sync: FrameSync, stages: Vec<AnyStage>) -> Self {
        Self { front_end, sync, stages, clean: Vec::new() }
    }

    /// Takes more of the stream, and passes on each frame that it completes.
    pub fn push(&mut self, samples: &[Complex32], deliver: &mut dyn FnMut(&Frame)) {
        for chunk in samples.chunks(CHUNK_SAMPLES) {
            self.clean.clear();
            vector::append(&mut self.clean, chunk);
            self.front_end.process(&mut self.clean);
            self.sync.push(&self.clean);
            self.drain(deliver);
        }
    }

    /// Ends the stream, passes on its last frames, and is ready for another.
    pub fn finish(&mut self, deliver: &mut dyn FnMut(&Frame)) {
        self.front_end.finish(&mut self.clean);
        self.sync.push(&self.clean);
        self.sync.finish();
        self.drain(deliver);
        self.front_end.restart();
        self.sync.restart();
    }

    fn drain(&mut self, deliver: &mut dyn FnMut(&Frame)) {
        while let Some(samples) = self.sync.cut() {
            let packets = self.stages.iter_mut().fold(samples.into(), |value, stage| stage.process(value));
            deliver(packets.frame());
        }
    }
}
