"""Holds tutti's fading against theory and GNU Radio's, and its receivers against both channels.

    python3 benches/peers/gnuradio_fading.py [--tutti PATH] [--kmh 30 120] [--presets oqam ...]

It needs a Python that has GNU Radio and NumPy.
"""

import argparse
import json
import subprocess

import numpy as np
from gnuradio import blocks, channels, gr
from numpy.typing import NDArray

Samples = NDArray[np.complex64]

HZ_PER_KMH = 2.45e9 / 299_792_458 / 3.6
SNR_DB = 25
DELAYS_NS = [0, 500, 1000]
# A path's gain is taken this often, and is linear in between.
STEP_SAMPLES = 128
SINUSOIDS = 16
# Each preset's users and sample rate.
LINKS = {"ofdma": (4, 10e6), "idma": (4, 10e6), "oqam": (1, 3.84e6), "oqam-async": (4, 3.84e6)}


def run(tutti: str, words: str, stdin: bytes = b"") -> bytes:
    return subprocess.run([tutti, *words.split()], input=stdin, capture_output=True, check=False).stdout


def transmit(tutti: str, words: str) -> Samples:
    return np.frombuffer(run(tutti, f"tx {words} --out -"), np.complex64)


def gnuradio_gains(doppler_cycles: float, count: int, seed: int) -> Samples:
    graph = gr.top_block()
    sink = blocks.vector_sink_c()
    fading = channels.fading_model(SINUSOIDS, doppler_cycles, False, 0, seed)
    graph.connect(blocks.vector_source_c(np.ones(count, np.complex64)), fading, sink)
    graph.run()
    return np.array(sink.data(), np.complex64)


def tutti_gains(tutti: str, speed_kmh: float, seed: int) -> Samples:
    """One flat path's gain in each step, from what it makes of a known signal."""
    link = "oqam --frames 20"
    quiet = "snr_db dc_db adc_bits iq_gain_db iq_phase_deg clock_ppm linewidth_hz drift_hz_per_s"
    quiet += " common_cfo_max_hz gap_max_samples cfo_max_subcarriers delay_max_samples power_spread_db"
    keys = [f"{key}=" for key in quiet.split()] + ["profile=flat", "fading=rayleigh", f"speed_kmh={speed_kmh}"]
    heard = transmit(tutti, f"{link} --impair --seed {seed} " + " ".join(f"--set channel.{key}" for key in keys))
    sent = transmit(tutti, link)
    steps = len(sent) // STEP_SAMPLES
    heard, sent = (part[: steps * STEP_SAMPLES].reshape(steps, -1) for part in (heard, sent))
    return np.array((heard * sent.conj()).sum(axis=1) / (abs(sent) ** 2).sum(axis=1), np.complex64)


def statistics(runs: list[Samples], doppler_cycles: float) -> list[float]:
    gains = np.array(runs)
    gains /= np.sqrt(np.mean(abs(gains) ** 2))
    lags = [round(cycles / doppler_cycles) for cycles in (0.2, 0.4, 0.6)]
    correlations = [np.mean(gains[:, lag:] * gains[:, :-lag].conj()).real for lag in lags]
    faded = abs(gains) ** 2 < 0.1
    fades_per_cycle = np.mean(faded[:, 1:] & ~faded[:, :-1]) / doppler_cycles
    return [*map(float, correlations), float(faded.mean()), float(fades_per_cycle)]


def compare_statistics(tutti: str, runs: int) -> None:
    speed_kmh = 130
    doppler_cycles = speed_kmh * HZ_PER_KMH * STEP_SAMPLES / LINKS["oqam"][1]
    ours = [tutti_gains(tutti, speed_kmh, seed) for seed in range(runs)]
    theirs = [gnuradio_gains(doppler_cycles, len(ours[0]), seed + 1) for seed in range(runs)]
    angles = np.linspace(0, np.pi, 1000)
    lags = [round(cycles / doppler_cycles) * doppler_cycles for cycles in (0.2, 0.4, 0.6)]
    bessel = [np.mean(np.cos(2 * np.pi * lag * np.cos(angles))) for lag in lags]
    theory = [*bessel, 1 - np.exp(-0.1), np.sqrt(0.2 * np.pi) * np.exp(-0.1)]
    print("Correlation after 0.2, 0.4 and 0.6 Doppler cycles; time below -10 dB; such fades in a cycle")
    rows: dict[str, list[float]] = {
        "theory": [float(value) for value in theory],
        "tutti": statistics(ours, doppler_cycles),
        "GNU Radio": statistics(theirs, doppler_cycles),
    }
    for name, row in rows.items():
        print(f"{name:10}", *(f"{value:7.3f}" for value in row))


def through_gnuradio(sent: Samples, rate: float, speed_kmh: float, seed: int) -> Samples:
    """Three paths of equal power, each at its nearest sample."""
    steps = np.arange(len(sent)) / STEP_SAMPLES
    heard = np.zeros_like(sent)
    for path, delay_ns in enumerate(DELAYS_NS):
        doppler_cycles = speed_kmh * HZ_PER_KMH * STEP_SAMPLES / rate
        gains = gnuradio_gains(doppler_cycles, int(steps[-1]) + 2, len(DELAYS_NS) * seed + path + 1)
        heard += np.interp(steps, np.arange(len(gains)), gains) * np.roll(sent, round(delay_ns * 1e-9 * rate))
    return np.array(heard / np.sqrt(len(DELAYS_NS)), np.complex64)


def intact_packets(output: bytes) -> int:
    summary = next(line for line in map(json.loads, output.splitlines()) if line["type"] == "summary")
    return sum(user["frames_ok"] for user in summary["users"])


def compare_delivery(tutti: str, preset: str, speed_kmh: float, frames: int) -> None:
    users, rate = LINKS[preset]
    sent = [transmit(tutti, f"{preset} --user {user} --frames {frames}") for user in range(users)]
    air = sum(through_gnuradio(part, rate, speed_kmh, user) for user, part in enumerate(sent))
    bandwidth = {"oqam": 180 / 256, "oqam-async": 48 / 256, "ofdma": 7 / 32, "idma": 7 / 8}[preset]
    noise_power = np.mean(abs(sent[0]) ** 2) / bandwidth / 10 ** (SNR_DB / 10)
    noise = np.random.default_rng(1).normal(0, np.sqrt(noise_power / 2), (len(sent[0]), 2)) @ [1, 1j]
    theirs = intact_packets(run(tutti, f"rx {preset} - --format cf32 --json", (air + noise).astype("c8").tobytes()))

    keys = f"profile=custom delays_ns={DELAYS_NS} powers_db=[0,0,0] fading=rayleigh".replace(", ", ",").split()
    keys += [f"speed_kmh={speed_kmh}", "power_spread_db=0", "cfo_max_subcarriers=0", "delay_max_samples=0"]
    keys.append("redraw=frame")
    settings = " ".join(f"--set channel.{key}" for key in keys)
    ours = intact_packets(run(tutti, f"loopback {preset} --snr {SNR_DB} --frames {frames} {settings} --json"))
    print(f"{preset:10} {speed_kmh:4.0f} km/h: of {users * frames} packets, {ours} in tutti's, {theirs} in GNU Radio's")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tutti", default="tutti")
    parser.add_argument("--runs", type=int, default=60, help="for the statistics; 0 leaves them out")
    parser.add_argument("--presets", nargs="*", default=list(LINKS), choices=list(LINKS))
    parser.add_argument("--kmh", nargs="+", type=float, default=[30, 120])
    parser.add_argument("--frames", type=int, default=40)
    options = parser.parse_args()
    if options.runs:
        compare_statistics(options.tutti, options.runs)
    for preset in options.presets:
        for speed_kmh in options.kmh:
            compare_delivery(options.tutti, preset, speed_kmh, options.frames)


if __name__ == "__main__":
    main()
