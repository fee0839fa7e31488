"""Each algorithm against a known answer, or against its formula in NumPy."""

import numpy as np
import pytest

from tutti import SettingError, algorithms


def noise(*shape, seed=1):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)


def test_the_h_infinity_filter_finds_two_offsets():
    tones = np.exp(2j * np.pi * np.outer([40, 90, 40.1, 89.8], np.arange(512)) / 512)
    trajectories = algorithms.HInfinityFilter(2, 512).run(tones[2] + tones[3], tones[:2])
    assert trajectories.shape == (2, 512)
    assert trajectories[:, -1] == pytest.approx([0.1, -0.2], abs=0.005)


def test_the_sigma_point_filter_finds_offsets_and_taps():
    pilots, radians = noise(256, 2), 2 * np.pi * np.arange(256) / 256
    taps, offsets = np.array([0.8 + 0.3j, -0.6j]), np.array([0.2, -0.3])
    spkf = algorithms.SigmaPointFilter(2, 1)
    spkf.update((pilots * np.exp(1j * np.outer(radians, offsets))) @ taps, radians, pilots, 0.01)
    assert spkf.offsets_subcarriers == pytest.approx(offsets, abs=0.01)
    assert spkf.taps[:, 0] == pytest.approx(taps, abs=0.03)


def test_the_ese_takes_an_unknown_user_for_noise():
    gains, received = noise(2, 8), noise(8, seed=2)
    ese = algorithms.ElementarySignalEstimator(2, 8)
    for user in range(2):
        ese.set_channel(user, gains[user])
    expected = 4 * (gains[0].conj() * received).real / (abs(gains[1]) ** 2 + 0.1)
    assert ese.estimate(0, received, 0.1) == pytest.approx(expected, rel=1e-4)
    with pytest.raises(SettingError):
        ese.set_prior(2, np.zeros(8))


def test_ordered_detection_takes_the_stronger_user_first():
    detector = algorithms.OrderedMmse([1, -1], 0.01)
    assert list(detector.detect([1.05, 1.75], [[1, 0.2], [2, 2]], [0, 1])) == [-1, 1]
    assert detector.order == [1, 0]


def test_the_polyphase_bank_is_orthogonal_in_the_real_parts():
    bank, symbols = algorithms.PolyphaseBank(64), np.sign(noise(12, 64).real)
    assert np.sum(bank.prototype**2) == pytest.approx(1)
    assert bank.analyse(bank.synthesise(symbols)).real == pytest.approx(symbols, abs=3e-3)


def test_the_mmse_estimator_is_equation_12():
    received, pilots = noise(24), np.exp(1j * np.angle(noise(24, seed=2)))
    lags = np.subtract.outer(np.arange(24), np.arange(24))
    correlation = np.sinc(lags * 5 / 32) * np.exp(-2j * np.pi * lags * 1.5 / 32)
    expected = correlation @ np.linalg.solve(correlation + 0.1 * np.eye(24), received / pilots)
    estimate = algorithms.MmseEstimator(24, 32, (-1, 4)).estimate(received, pilots, 0.1)
    assert estimate == pytest.approx(expected, abs=1e-5)


def test_nlms_learns_a_filter_from_its_outputs():
    chips, weights = noise(300, 4), noise(4, seed=2)
    nlms = algorithms.Nlms(np.zeros(4), step=1)
    nlms.train(chips, chips @ weights.conj())
    assert nlms.weights == pytest.approx(weights, abs=1e-4)


def test_ldpc_corrects_a_tenth_of_the_bits():
    code, message = algorithms.Ldpc(800, 2400), noise(800).real > 0
    sent = 1 - 2.0 * code.encode(message)
    received = sent + np.sqrt(2) * 0.8 * noise(2400, seed=2).real
    assert np.mean(np.sign(received) != sent) > 0.09
    decoded, converged = code.decode(received)
    assert converged and np.array_equal(decoded, message)
    with pytest.raises(SettingError, match="0 and 1"):
        code.encode(np.full(800, 256))
