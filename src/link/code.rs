//! The choice of forward error correction.

use crate::settings::choices;

choices! {
    /// Forward error correction: none, the K = 7 convolutional code, or 5G's LDPC codes.
    pub enum Code {
        None = "none",
        Half = "1/2",
        ThreeQuarters = "3/4",
        LdpcThird = "ldpc-1/3",
        LdpcHalf = "ldpc-1/2",
        LdpcTwoThirds = "ldpc-2/3",
        LdpcThreeQuarters = "ldpc-3/4",
        LdpcFiveSixths = "ldpc-5/6",
    }
}

impl Code {
    /// Information bits per coded bit, leaving aside a tail and the CRCs of code blocks.
    pub fn rate(self) -> f64 {
        let (information, coded) = self.fraction();
        information as f64 / coded as f64
    }

    pub fn is_ldpc(self) -> bool {
        !matches!(self, Self::None | Self::Half | Self::ThreeQuarters)
    }

    /// The length of the packet that fills `coded_bits`.
    pub(super) fn packet_bytes(self, coded_bits: usize) -> usize {
        let (information, coded) = self.fraction();
        let is_convolutional = matches!(self, Self::Half | Self::ThreeQuarters);
        let tail_bits = if is_convolutional { super::convolutional::TAIL_BITS } else { 0 };
        (coded_bits.saturating_mul(information) / coded).saturating_sub(tail_bits) / 8
    }

    fn fraction(self) -> (usize, usize) {
        match self {
            Self::None => (1, 1),
            Self::LdpcThird => (1, 3),
            Self::Half | Self::LdpcHalf => (1, 2),
            Self::LdpcTwoThirds => (2, 3),
            Self::ThreeQuarters | Self::LdpcThreeQuarters => (3, 4),
            Self::LdpcFiveSixths => (5, 6),
        }
    }
}
