"""A receiver for multi-user multicarrier uplinks, on NumPy arrays.

>>> link = Flowgraph.load("idma")
>>> samples = link.simulate([b"soprano", b"alto"])
>>> receiver = link.receiver("best")
>>> [(one.user, one.payload) for one in [*receiver.process(samples), *receiver.finish()]]
[(0, b'soprano'), (1, b'alto')]
"""

from . import algorithms
from ._errors import Error, FileError, RunError, SettingError
from ._native import (
    Details,
    Flowgraph,
    Frame,
    Receiver,
    Reception,
    Recording,
    Sweep,
    Truth,
    __version__,
    presets,
    register_detector,
)

__all__ = [
    "Details",
    "Error",
    "FileError",
    "Flowgraph",
    "Frame",
    "Receiver",
    "Reception",
    "Recording",
    "RunError",
    "SettingError",
    "Sweep",
    "Truth",
    "__version__",
    "algorithms",
    "presets",
    "register_detector",
]
