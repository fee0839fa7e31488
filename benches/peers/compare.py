#!/usr/bin/python3
"""tutti beside liquid-dsp and GNU Radio, in one run: benches/peers/compare.py [TUTTI]

Needs Debian's libliquid-dev, gnuradio and a C compiler. A machine's speed drifts, so the
receivers take turns, and each figure is the median of its turns.
"""

import json
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

HERE = Path(__file__).parent
TUTTI = sys.argv[1] if len(sys.argv) > 1 else "tutti"
PRESETS = ["ofdma", "idma", "oqam", "ofcdm"]
TURNS = 21


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def bench(preset, *flags):
    result = json.loads(output(TUTTI, "bench", preset, "--json", "--no-latency", *flags))
    if 100 * result["packets_ok"] < 99 * result["packets_sent"]:
        sys.exit(f"{preset} decoded only {result['packets_ok']} of {result['packets_sent']} packets")
    return result


turns = defaultdict(list)
with tempfile.TemporaryDirectory() as folder:
    output("cc", "-O2", HERE / "liquid.c", "-lliquid", "-lm", "-o", f"{folder}/liquid")
    for _ in range(TURNS):
        for load, rate in zip(["frames", "noise"], output(f"{folder}/liquid").split()):
            turns["liquid-dsp", load].append(float(rate))
        turns["GNU Radio", "frames"].append(float(output(sys.executable, HERE / "gnuradio_ofdm.py").split()[-1]))
        for preset in PRESETS:
            loaded = bench(preset)
            turns[preset, "frames"].append(loaded["msps_per_cpu_second"])
            turns[preset, "all cores"].append(loaded["msps"])
            turns[preset, "noise"].append(bench(preset, "--noise")["msps_per_cpu_second"])

medians = {key: statistics.median(values) for key, values in turns.items()}


def cell(name, load):
    if (name, load) not in medians:
        return ""
    peer = medians.get(("liquid-dsp", load))
    return f"{medians[name, load]:.1f}" + (f" ({medians[name, load] / peer:.2f}×)" if peer else "")


print(loaded["machine"], end="\n\n")
print("| Receiver | Frames, per CPU second | Noise, per CPU second | Frames, all cores |\n|---|---|---|---|")
for name in PRESETS + ["liquid-dsp", "GNU Radio"]:
    print(f"| {name} | {cell(name, 'frames')} | {cell(name, 'noise')} | {cell(name, 'all cores')} |")
