"""Flowgraphs, receivers, the simulator and recordings."""

import doctest
import signal
import threading

import numpy as np
import pytest

import tutti


def hear(link, samples, **options):
    receiver = link.receiver(**options)
    return [*receiver.process(samples), *receiver.finish()]


def error_db(estimate, truth):
    """At the best common phase."""
    aligned = estimate * np.exp(1j * np.angle(np.vdot(estimate, truth)))
    return 10 * np.log10(np.sum(abs(aligned - truth) ** 2) / np.sum(abs(truth) ** 2))


def test_the_package_s_own_example_runs():
    assert doctest.testmod(tutti) == (0, 4)


@pytest.mark.parametrize("preset", ["ofdma", "idma", "oqam", "ofcdm"])
def test_details_agree_with_the_truth(preset):
    link = tutti.Flowgraph.load(preset, {"channel.snr_db": 25})
    messages = [bytes([user]) * (link.payload_bytes + 1) for user in range(link.users)]
    samples, truths = link.simulate_with_truth(messages, seed=3)
    assert np.array_equal(samples, link.simulate(messages, seed=3))

    heard = {(one.user, one.seq): one for one in hear(link, samples, details=True)}
    assert len(heard) == len(truths) == 2 * link.users
    for truth in truths:
        one = heard[truth.user, truth.seq]
        assert abs(one.cfo_hz - truth.cfo_hz) < 300 and abs(one.sample - truth.sample) < 32
        assert np.mean((one.details.llr < 0) != truth.bits) < 0.05
        assert len(one.details.symbols) in (link.coded_bits, link.coded_bits // 2)


def test_a_channel_estimate_is_the_true_channel_at_the_source_s_level():
    # The truth is of the paths, and holds none of the receiving radio's faults.
    faults = ["clock_ppm", "adc_bits", "dc_db", "iq_gain_db", "iq_phase_deg"]
    link = tutti.Flowgraph.load("ofdma", ["channel.snr_db=30", *(f"channel.{key}=" for key in faults)])
    samples, truths = link.simulate_with_truth([b"a"] * 4)
    for one, truth in zip(hear(link, 7 * samples, details=True), truths, strict=True):
        channel = truth.channel(one.details.frequencies_hz, origin=one.sample)
        assert error_db(one.details.channel, 7 * channel) < -30


def test_any_array_of_samples_and_any_cut_give_the_same_packets():
    link = tutti.Flowgraph.load("ofdma")
    samples = link.simulate(["a", b"b", bytearray(b"c"), np.frombuffer(b"d", np.uint8)])
    whole = hear(link, samples)
    assert [one.payload for one in whole] == [b"a", b"b", b"c", b"d"]
    assert hear(link, samples.astype(">c16")) == hear(link, np.repeat(samples, 2)[::2]) == whole

    receiver = link.receiver()
    pieces = [one for piece in np.array_split(samples, 37) for one in receiver.process(piece)]
    assert [*pieces, *receiver.process([]), *receiver.finish()] == whole


def test_the_channel_is_applied_to_signals_of_one_s_own():
    keys = {"channel.snr_db": 60, "channel.common_cfo_max_hz": 0, "channel.cfo_max_subcarriers": 0}
    clean = ["channel.dc_db=", "channel.adc_bits=", "channel.linewidth_hz=0", "channel.clock_ppm=0"]
    link = tutti.Flowgraph.load("ofdma", [f"{key}={value}" for key, value in keys.items()] + clean)
    tone = np.exp(2j * np.pi * 0.1 * np.arange(link.frame_samples))
    samples, [truth] = link.apply_channel([tone])
    middle = int(truth.sample) + np.arange(1000, 2000)
    gain = np.mean(samples[middle] * np.exp(-2j * np.pi * 0.1 * (middle - truth.sample)))
    assert abs(gain) == pytest.approx(abs(truth.channel([0.1 * link.sample_rate])[0]), rel=0.02)
    assert truth.bits is None


def test_a_recording_is_read_whole_or_in_pieces(tmp_path):
    link = tutti.Flowgraph.load("ofdma")
    samples = link.transmit([b"x" * 9000])
    samples.tofile(tmp_path / "air.cf32")
    recording = tutti.Recording(tmp_path / "air.cf32")
    assert (recording.sample_rate, recording.total_samples) == (None, len(samples))
    assert np.array_equal(np.concatenate([recording.read(5), *recording]), samples)
    assert b"".join(one.payload for one in hear(link, samples)) == b"x" * 9000


def test_refusals_are_exceptions_that_name_the_cause():
    with pytest.raises(ValueError, match="channel.snr: unknown key"):
        tutti.Flowgraph.load("ofdma", {"channel.snr": 3})
    with pytest.raises(OSError, match="no such flowgraph"):
        tutti.Flowgraph.load("ofmda")
    link = tutti.Flowgraph.load("ofdma")
    with pytest.raises(tutti.SettingError, match="genie"):
        link.receiver("genie")
    with pytest.raises(tutti.Error, match="samples: has 2 dimensions"):
        link.receiver().process(np.zeros((4, 2)))
    with pytest.raises(TypeError, match="samples"):
        link.receiver().process(["a"])


def test_other_threads_run_during_a_sweep_and_ctrl_c_ends_it(request):
    # A shell's background job inherits Ctrl-C as ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    # The timer's thread needs the GIL, and nothing else ends this sweep.
    threading.Timer(0.2, signal.raise_signal, [signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        tutti.Flowgraph.load("ofdma").sweep(10, frames=10**9, workers=1)
