"""Writes the files of other people's writers that the recording tests read.

Run in this folder, with the sigmf (1.14), numpy and scipy packages.
"""

import numpy as np
import scipy.io.wavfile
import sigmf

# The first 16 samples of `ramp` in src/recording/tests/mod.rs; every format holds them exactly.
n = np.arange(16)
iq = np.stack([n * 37 % 256 - 128, 127 - n * 11 % 256], axis=1) / 128


def stored(dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return iq.astype(dtype)
    full_scale = 2 ** (8 * dtype.itemsize - 1)
    return ((iq + (dtype.kind == "u")) * full_scale).astype(dtype)


# Every complex SigMF datatype, one after another in the order of DATATYPES in the tests.
with open("datatypes.bin", "wb") as out:
    for dtype in [order + kind for kind in "f8 f4 i4 i2 u4 u2".split() for order in "<>"] + ["i1", "u1"]:
        out.write(stored(dtype).tobytes())

stored("<i2").tofile("python.sigmf-data")
meta = sigmf.SigMFFile(
    data_file="python.sigmf-data",
    global_info={"core:datatype": "ci16_le", "core:sample_rate": 2.5e6, "core:author": "Zoë"},
)
meta.add_capture(0, {"core:frequency": 915e6, "core:global_index": 1000})
meta.add_capture(10, {"core:frequency": 915e6, "core:global_index": 1510})
meta.add_annotation(4, 8, {"core:label": "burst"})
meta.tofile("python.sigmf-meta", overwrite=True)
meta.archive("python.sigmf", overwrite=True)

scipy.io.wavfile.write("scipy-f64.wav", 2_500_000, stored("<f8"))
