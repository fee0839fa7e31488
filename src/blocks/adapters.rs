//! Between our buffers and FutureSDR's ordinary streams of samples.

use super::{Input, Output, SampleBuffer};
use crate::pool::Pool;
use crate::stream::{CHUNK_SAMPLES, Chunk};
use futuresdr::runtime::dev::prelude::*;

/// Lets any FutureSDR block that writes `Complex32` feed ours.
#[derive(Block, Default)]
pub struct ToBuffers {
    #[input]
    input: DefaultCpuReader<Complex32>,
    #[output]
    output: Output<SampleBuffer>,
    pool: Pool<Chunk>,
}

#[doc(hidden)]
impl Kernel for ToBuffers {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while self.output.has_room() && !self.input.slice().is_empty() {
            let samples = self.input.slice();
            let count = samples.len().min(CHUNK_SAMPLES);
            let mut buffer = SampleBuffer::empty(&mut self.pool);
            buffer.chunk.samples.extend_from_slice(&samples[..count]);
            self.input.consume(count);
            self.output.send(buffer);
        }
        io.finished = self.input.finished() && self.input.slice().is_empty();
        Ok(())
    }
}

/// Lets our blocks feed any FutureSDR block that reads `Complex32`. Gaps are not marked.
#[derive(Block, Default)]
pub struct ToSamples {
    #[input]
    input: Input<SampleBuffer>,
    #[output]
    output: DefaultCpuWriter<Complex32>,
    /// A buffer that did not fit whole, and how much of it has gone.
    begun: Option<(SampleBuffer, usize)>,
}

#[doc(hidden)]
impl Kernel for ToSamples {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while let Some((buffer, sent)) = self.begun.take().or_else(|| Some((self.input.receive()?, 0))) {
            let rest = &buffer.samples()[sent..];
            let room = self.output.slice();
            let count = rest.len().min(room.len());
            room[..count].copy_from_slice(&rest[..count]);
            self.output.produce(count);
            if count < rest.len() {
                self.begun = Some((buffer, sent + count));
                io.call_again = count > 0;
                return Ok(());
            }
        }
        io.finished = self.input.finished();
        Ok(())
    }
}
