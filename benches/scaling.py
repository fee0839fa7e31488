#!/usr/bin/env python3
"""How tutti's cost grows with users, FFT size and a recording's length: benches/scaling.py [TUTTI]

Each figure is the median of three turns. The longest recording takes 0.9 GB of temporary space.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile

TUTTI = sys.argv[1] if len(sys.argv) > 1 else "tutti"
TURNS = 3
SHORT_PATHS = ["channel.profile=epa", "channel.delay_max_samples=0"]
FIXED_ROUNDS = ["receivers.best.early_stop=false", "receivers.best.iterations=4"]

# A row's title, its preset, the key that varies, that key's values, and other overrides.
ROWS = [
    ("users", "ofdma", "users", [2, 4, 8, 16], []),
    ("users", "oqam-async", "users", [1, 2, 4], []),
    ("users and codes", "ofcdm", "users", [8, 16, 32], []),
    ("users", "idma-crowd", "users", [4, 8, 16, 32], []),
    ("users, four rounds each", "idma-crowd", "users", [4, 8, 16, 32], FIXED_ROUNDS),
    *[("FFT size", preset, "frame.fft_size", [256, 512, 1024, 2048], SHORT_PATHS) for preset in ["ofdma", "idma", "oqam", "ofcdm"]],
]


def nanoseconds_a_sample(preset, overrides):
    command = [TUTTI, "bench", preset, "--json", "--no-latency", "--seconds", "0.5"]
    command += [word for override in overrides for word in ("--set", override)]
    results = [json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) for _ in range(TURNS)]
    return statistics.median(1e3 / result["msps_per_cpu_second"] for result in results)


def decode(recording):
    """Samples, CPU seconds and peak megabytes of one `rx`, from outside the process."""
    child = subprocess.Popen([TUTTI, "rx", "ofdma", recording, "--quiet"], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"rx failed on {recording}")
    return os.path.getsize(recording) // 2, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1.024e-3


print("| Preset | Varied | Value: nanoseconds a sample |\n|---|---|---|")
for title, preset, key, values, overrides in ROWS:
    cells = [f"{value}: {nanoseconds_a_sample(preset, [f'{key}={value}', *overrides]):.0f}" for value in values]
    print(f"| `{preset}` | {title} | {' · '.join(cells)} |", flush=True)

print("\n| Samples | CPU seconds | Peak memory, MB |\n|---|---|---|")
with tempfile.TemporaryDirectory() as folder:
    for frames in ["2k", "20k"]:
        recording = f"{folder}/air.cs8"
        subprocess.run([TUTTI, "tx", "ofdma", "--impair", "--frames", frames, "--out", recording, "--force"], check=True, stdout=subprocess.DEVNULL)
        samples, seconds, megabytes = map(statistics.median, zip(*[decode(recording) for _ in range(TURNS)]))
        print(f"| {samples} | {seconds:.2f} | {megabytes:.0f} |")
