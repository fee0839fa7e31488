"""A detector in NumPy, drawn beside tutti's own on the same frames.

    pip install .
    python examples/own_detector.py [PLOT.svg]
"""

import sys

import numpy as np
from numpy.typing import NDArray

import tutti

# The share of each decision's error that goes into the channel estimate.
STEP = 0.3


def one_tap(frame: tutti.Frame, user: int) -> NDArray[np.float32]:
    """One FFT and one tap for a QPSK user, as if there were no others."""
    windows = frame["windows"]
    size = windows.shape[1]
    unturn = np.exp(-2j * np.pi * frame["offset_subcarriers", user] * np.arange(size) / size)
    cells = np.fft.fft(windows * unturn, norm="ortho")[:, frame["subcarriers", user].astype(int)]

    matched = np.empty_like(cells)
    # For each subcarrier, how the channel has come to differ from the preamble's.
    drift = np.ones(cells.shape[1], complex)
    for symbol, expected in enumerate(frame["gains", user]):
        matched[symbol] = cells[symbol] * np.conj(expected * drift) / frame["noise_power"]
        decisions = (np.sign(matched[symbol].real) + 1j * np.sign(matched[symbol].imag)) / np.sqrt(2)
        drift += STEP * (cells[symbol] * np.conj(decisions) / expected - drift)
    soft_bits = 2 * np.sqrt(2) * np.stack([matched.real, matched.imag], axis=-1)
    return np.asarray(soft_bits, np.float32).ravel()


def main() -> None:
    tutti.register_detector("one-tap", "ofdma", lambda frame: {k: one_tap(frame, k) for k in frame.users})
    link = tutti.Flowgraph.load(
        "ofdma",
        {
            "receivers.mine.stages": ["acquisition", "prefix-removal", "one-tap", "decoding"],
            "channel.cfo_max_subcarriers": 0.05,
            "channel.clock_ppm": 0,
            "channel.redraw": "frame",
        },
    )
    sweep = link.sweep(range(2, 15, 2), ["mine", "best", "genie"], frames=60)
    print(sweep)
    sweep.plot(sys.argv[1] if len(sys.argv) > 1 else "own_detector.svg", metric="per", overwrite=True)


if __name__ == "__main__":
    main()
