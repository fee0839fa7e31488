//! The block that ends a receiver which is wired by hand.

use super::Input;
use crate::Reception;
use crate::waveform::Packets;
use crate::waveform::stage::Value;
use futuresdr::runtime::dev::prelude::*;

/// Hands each user's part of each frame to a function of yours. It comes from
/// [`Flowgraph::packet_block`](crate::Flowgraph::packet_block).
#[derive(Block)]
pub struct PacketBlock<T: Value> {
    #[input]
    input: Input<Packets<T>>,
    sample_rate: f64,
    deliver: Box<dyn FnMut(Reception) + Send>,
}

impl<T: Value> PacketBlock<T> {
    pub(crate) fn new(sample_rate: f64, deliver: Box<dyn FnMut(Reception) + Send>) -> Self {
        Self { input: Input::default(), sample_rate, deliver }
    }
}

#[doc(hidden)]
impl<T: Value> Kernel for PacketBlock<T> {
    async fn work(&mut self, io: &mut WorkIo, _: &mut MessageOutputs, _: &mut BlockMeta) -> Result<()> {
        while let Some(packets) = self.input.receive() {
            Reception::all_in(packets.frame(), self.sample_rate, self.sample_rate)
                .for_each(&mut self.deliver);
        }
        io.finished = self.input.finished();
        Ok(())
    }
}
