"""The papers' algorithms, on arrays and with no frame format."""

from ._native import (
    ElementarySignalEstimator,
    HInfinityFilter,
    Ldpc,
    MmseEstimator,
    Nlms,
    OrderedMmse,
    PolyphaseBank,
    SigmaPointFilter,
)

__all__ = [
    "ElementarySignalEstimator",
    "HInfinityFilter",
    "Ldpc",
    "MmseEstimator",
    "Nlms",
    "OrderedMmse",
    "PolyphaseBank",
    "SigmaPointFilter",
]
