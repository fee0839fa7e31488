//! The block that writes a recording or feeds a radio, on a thread of its own.

use super::{Input, SampleBuffer};
use crate::recording::{WriteOptions, Writer};
use crate::stream::SampleSink;
use futuresdr::runtime::dev::prelude::*;
use std::path::Path;

/// Writes a stream of samples, and completes the file or the burst when the stream ends. A failed
/// write ends the flowgraph with its error.
#[derive(Block)]
#[blocking]
pub struct SinkBlock {
    #[input]
    input: Input<SampleBuffer>,
    sink: Box<dyn SampleSink>,
}

impl SinkBlock {
    /// Creates a recording of the kind that the extension names. An existing file is refused.
    pub fn recording(path: impl AsRef<Path>, sample_rate: f64) -> crate::Result<Self> {
        let options = WriteOptions { sample_rate, ..WriteOptions::default() };
        Ok(Self::new(Box::new(Writer::create(path.as_ref(), &options)?)))
    }

    pub(crate) fn new(sink: Box<dyn SampleSink>) -> Self {
        Self { input: Input::default(), sink }
    }
}

#[doc(hidden)]
impl Kernel for SinkBlock {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while let Some(buffer) = self.input.receive() {
            self.sink.write(buffer.samples())?;
        }
        io.finished = self.input.finished();
        Ok(())
    }

    async fn deinit(&mut self, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        Ok(self.sink.close()?)
    }
}
