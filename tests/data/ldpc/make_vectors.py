"""Prints vectors.txt, with py3gpp 0.6.0: pip install py3gpp."""

import numpy as np
from py3gpp import nrCodeBlockSegmentLDPC, nrLDPCEncode, nrRateMatchLDPC
from py3gpp.nrDLSCHInfo import getBGNInfo, getZarray
from py3gpp.nrLDPCEncode import _encode_thangaraj, _load_basegraph

MODULATIONS = {1: "BPSK", 2: "QPSK", 4: "16QAM", 6: "64QAM", 8: "256QAM"}

# Message bits, coded bits, bits per symbol.
CASES = [
    (40, 400, 2),
    (96, 116, 1),
    (192, 576, 6),
    (304, 366, 6),
    (312, 376, 4),
    (560, 1120, 2),
    (640, 960, 8),
    (648, 1944, 2),
    (3584, 7168, 2),
    (3840, 5760, 4),
    (4224, 12690, 6),
    (3848, 15400, 2),
    (11520, 15362, 2),
    (17000, 20406, 6),
]


def encode(blocks: np.ndarray, graph: int) -> np.ndarray:
    """nrLDPCEncode, except for the short blocks whose set of lifting sizes it mistakes."""
    if graph == 1 or len(blocks) > 640:
        return nrLDPCEncode(blocks, graph, algo="thangaraj")
    lifting = len(blocks) // 10
    set_index = next(index for index, sizes in enumerate(getZarray()) if lifting in sizes)
    word = _encode_thangaraj(_load_basegraph(set_index, graph), lifting, np.maximum(blocks[:, 0], 0))
    word[: len(blocks)] = blocks[:, 0]
    return word[2 * lifting :, None]


def main() -> None:
    rng = np.random.default_rng(1)
    print("# From make_vectors.py. Message bits, coded bits, bits per symbol; then both in hexadecimal.")
    for message_bits, coded_bits, width in CASES:
        message = rng.integers(0, 2, message_bits)
        crc_bits = 24 if message_bits > 3840 else 16
        graph = getBGNInfo(message_bits - crc_bits, message_bits / coded_bits)["BGN"]
        words = encode(nrCodeBlockSegmentLDPC(message, graph), graph)
        coded = nrRateMatchLDPC(words, coded_bits, 0, MODULATIONS[width], 1)
        print(message_bits, coded_bits, width)
        for bits in (message, coded):
            print(np.packbits(bits.astype(np.uint8)).tobytes().hex())


if __name__ == "__main__":
    main()
