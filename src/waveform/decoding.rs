//! The last stage of every receiver: FEC and CRC.

use super::{Frame, Stage};
use crate::link::{Codec, Decoder};
use std::sync::Arc;

/// Decodes each present user whose packet is not intact yet.
pub struct Decoding(Decoder);

impl Decoding {
    pub fn new(codec: Arc<Codec>) -> Self {
        Self(Decoder::new(codec))
    }
}

impl Stage for Decoding {
    fn name(&self) -> &'static str {
        "decoding"
    }

    fn process(&mut self, frame: &mut Frame) {
        for (index, user) in frame.users.iter_mut().enumerate() {
            if user.present && !user.packet.is_intact() {
                self.0.decode(index, &user.llrs, &mut user.packet);
            }
        }
    }
}
