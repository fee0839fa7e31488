//! The stage that every receiver has: FEC and CRC.

use super::{Packets, SoftBits, Stage, Value};
use crate::link::{Codec, Decoder};
use std::marker::PhantomData;
use std::sync::Arc;

/// The stage `decoding`: deinterleaves, decodes, descrambles and checks the CRC, for each present
/// user whose packet is not intact yet.
pub struct Decoding<T> {
    decoder: Decoder,
    detected_in: PhantomData<fn(T)>,
}

impl<T> Decoding<T> {
    pub(crate) fn with_codec(codec: Arc<Codec>) -> Self {
        Self { decoder: Decoder::new(codec), detected_in: PhantomData }
    }
}

impl<T: Value> Stage for Decoding<T> {
    type Input = SoftBits<T>;
    type Output = Packets<T>;

    fn process(&mut self, mut soft_bits: SoftBits<T>) -> Packets<T> {
        let frame = soft_bits.frame_mut();
        for (index, user) in frame.users.iter_mut().enumerate() {
            if user.present && !user.packet.is_intact() {
                user.llrs.resize(frame.coded_bits, 0.0);
                self.decoder.decode(index, &user.llrs, &mut user.packet);
            }
        }
        Packets(soft_bits.0)
    }
}
