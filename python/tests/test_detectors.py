"""Detectors in Python, as stages of sweeps and receivers."""

import numpy as np
import pytest

import tutti


def despread_idma(frame):
    """A matched filter for one BPSK or QPSK user."""
    [user] = frame.users
    gains = frame["gains", user] * frame["signs", user] * np.exp(2j * np.pi * frame["turns", user])[:, None]
    chips = frame["cells"] * gains.conj()
    points = chips @ np.equal.outer(frame["points", user], np.arange(frame["points", user].max() + 1))
    is_bpsk = len(frame.constellation) == 2
    return {user: points.real if is_bpsk else np.stack([points.real, points.imag], -1)}


def one_tap_oqam(frame):
    [user] = frame.users
    axes = (frame["cells", user] * frame["gains", user].conj()).real
    return {user: np.stack([axes[0::2], axes[1::2]], -1)}


def despread_ofcdm(frame):
    def soft_bits(user):
        code, cells = frame["code", user], frame["cells"] * frame["phasors", user].conj()[:, None]
        symbols = np.einsum("scg,c->sg", cells.reshape(len(cells), len(code), -1), code)
        return np.stack([symbols.real, symbols.imag], -1).ravel()[-frame.coded_bits :]

    return {user: soft_bits(user) for user in frame.users}


@pytest.mark.parametrize(
    ("waveform", "before", "detector"),
    [
        ("idma", ["acquisition", "prefix-removal", "sage", "fft"], despread_idma),
        ("oqam", ["acquisition", "mmse-estimation", "polyphase"], one_tap_oqam),
        ("ofcdm", ["acquisition", "prefix-removal", "fft", "alignment"], despread_ofcdm),
    ],
)
def test_the_arrays_of_each_waveform_are_enough_to_detect_with(waveform, before, detector):
    tutti.register_detector("plain", waveform, detector)
    link = tutti.Flowgraph.load(waveform, {"receivers.mine.stages": [*before, "plain", "decoding"]})
    receiver = link.receiver("mine")
    heard = [*receiver.process(link.transmit([b"hello"])), *receiver.finish()]
    assert [one.payload for one in heard] == [b"hello"]


def with_detector(detector):
    tutti.register_detector("mine", "ofdma", detector)
    stages = ["acquisition", "prefix-removal", "mine", "decoding"]
    return tutti.Flowgraph.load("ofdma", {"receivers.mine.stages": stages})


def test_a_sweep_scores_a_detector_beside_the_others(tmp_path):
    sweep = with_detector(lambda frame: {}).sweep([20], ["mine", "best"], frames=4, workers=2)
    assert [(point["receiver"], point["per"]) for point in sweep.points] == [("mine", 1), ("best", 0)]
    sweep.save(tmp_path / "run.jsonl")
    assert tutti.Sweep.load(tmp_path / "run.jsonl").points == sweep.points
    with pytest.raises(tutti.FileError, match="exists"):
        sweep.save(tmp_path / "run.jsonl")


def test_a_sweep_varies_text():
    sweep = tutti.Flowgraph.load("ofdma").sweep(20, frames=1, vary=("link.code", ["1/2", "none"]))
    assert [point["value"] for point in sweep.points] == ["1/2", "none"]
    assert sweep.points[1]["bits"] > 1.9 * sweep.points[0]["bits"]


@pytest.mark.parametrize(
    ("detector", "exception", "cause"),
    [
        (lambda frame: 1 / 0, ZeroDivisionError, "division"),
        (lambda frame: frame["window"], KeyError, "windows"),
        (lambda frame: None, TypeError, "must return a dict"),
        (lambda frame: {0: [1.0]}, ValueError, "soft bits, not 1"),
        (lambda frame: {9: [1.0]}, ValueError, "user 9"),
        (lambda frame: {0: np.full(frame.coded_bits, np.nan)}, ValueError, "not finite"),
    ],
)
def test_a_detector_s_fault_reaches_the_caller(detector, exception, cause):
    with pytest.raises(exception, match=cause):
        with_detector(detector).sweep(20, ["mine"], frames=10**6)
