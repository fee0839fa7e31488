//! A whole receiver as one block, for other people's flowgraphs.

use crate::{Receiver, Reception};
use futuresdr::runtime::dev::prelude::*;

/// A FutureSDR block that takes samples at the flowgraph's `sample_rate` on its stream port
/// `input`, and posts a message on `packets` for each intact packet.
///
/// The message is a `Pmt::MapStrPmt` of `user` (`Usize`), `seq` (`U32`), `sample` (`U64`) and
/// `payload` (`Blob`). When the input ends, `Pmt::Finished` follows the last packet.
#[derive(Block)]
#[message_outputs(packets)]
pub struct ReceiverBlock {
    #[input]
    input: DefaultCpuReader<Complex32>,
    receiver: Receiver,
}

impl ReceiverBlock {
    /// Wraps `receiver`.
    pub fn new(receiver: Receiver) -> Self {
        Self { input: Default::default(), receiver }
    }
}

fn message(reception: Reception) -> Option<Pmt> {
    let fields = [
        ("user", Pmt::Usize(reception.user)),
        ("seq", Pmt::U32(reception.seq?)),
        ("sample", Pmt::U64(reception.sample)),
        ("payload", Pmt::Blob(reception.payload)),
    ];
    Some(Pmt::MapStrPmt(fields.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()))
}

#[doc(hidden)]
impl Kernel for ReceiverBlock {
    async fn work(
        &mut self,
        io: &mut WorkIo,
        messages: &mut MessageOutputs,
        _: &mut BlockMeta,
    ) -> Result<()> {
        let samples = self.input.slice();
        let count = samples.len();
        let mut receptions = self.receiver.process(samples);
        self.input.consume(count);
        if self.input.finished() && self.input.slice().is_empty() {
            receptions.extend(self.receiver.finish());
            io.finished = true;
        }
        io.call_again = count > 0;
        for message in receptions.into_iter().filter_map(message) {
            messages.post("packets", message).await?;
        }
        Ok(())
    }
}
