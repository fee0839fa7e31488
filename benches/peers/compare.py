#!/usr/bin/env python3
"""tutti beside liquid-dsp, in one run. Needs Debian's libliquid-dev and a C compiler.

A machine's speed drifts, so the receivers take turns. Each figure is the median of its turns, with
their range, and each ratio is taken within a turn.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from collections import defaultdict
from pathlib import Path

HERE = Path(__file__).parent
LOADS = [
    "ofdma",
    "idma",
    "oqam",
    "oqam-async",
    "ofcdm",
    "ofdma-ldpc",
    "idma-async",
    "ofdma --set users=16",
    "idma-crowd",
    "ofdma --set channel.redraw=frame --set channel.snr_db=3",
    "ofdma --set channel.redraw=frame --set channel.snr_db=6",
    "idma --set channel.redraw=frame --set channel.snr_db=-8",
    "idma --set channel.redraw=frame --set channel.snr_db=-11",
    "ofdma --noise",
    "idma --noise",
    "oqam --noise",
    "ofcdm --noise",
]


def output(*command: str | Path) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def typical(values: list[float], digits: int = 1) -> str:
    return f"{statistics.median(values):.{digits}f} ({min(values):.{digits}f} to {max(values):.{digits}f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tutti", nargs="?", default="tutti")
    parser.add_argument("--turns", type=int, default=5)
    parser.add_argument("--frames", default="400", help="in each run of tutti")
    parser.add_argument("--gnuradio", metavar="PYTHON", help="also GNU Radio's receiver, with this Python")
    options = parser.parse_args()

    rates: dict[str, list[float]] = defaultdict(list)
    all_cores: dict[str, list[float]] = defaultdict(list)
    results = {}
    with tempfile.TemporaryDirectory() as folder:
        liquid = Path(folder) / "liquid"
        output("cc", "-O2", HERE / "liquid.c", "-lliquid", "-lm", "-o", liquid)
        for turn in range(options.turns):
            print(f"turn {turn + 1} of {options.turns}", file=sys.stderr)
            on_frames, on_noise = map(float, output(liquid).split())
            rates["liquid-dsp"].append(on_frames)
            rates["liquid-dsp, on noise"].append(on_noise)
            if options.gnuradio:
                rates["GNU Radio"].append(float(output(options.gnuradio, HERE / "gnuradio_ofdm.py").split()[-1]))
            for load in LOADS:
                flags = [*load.split(), "--frames", options.frames, "--json", "--no-latency"]
                results[load] = json.loads(output(options.tutti, "bench", *flags))
                rates[load].append(results[load]["msps_per_cpu_second"])
                all_cores[load].append(results[load]["msps"])

    print(results[LOADS[0]]["machine"], end="\n\n")
    print("| `tutti bench …` | Users | Delivered | MS/s per CPU second | × liquid-dsp | MS/s, all cores |")
    print("|---|---|---|---|---|---|")
    for load, result in results.items():
        peer = rates["liquid-dsp, on noise" if "--noise" in load else "liquid-dsp"]
        ratios = [own / other for own, other in zip(rates[load], peer, strict=True)]
        sent = result["packets_sent"]
        delivered = f"{100 * result['packets_ok'] / sent:.0f} %" if sent else ""
        users = json.loads(output(options.tutti, "show", *load.split(), "--json", "-q"))["users"] if sent else 0
        cells = [users, delivered, typical(rates[load]), typical(ratios, 2)]
        print(f"| `{load}` |", *(f"{cell} |" for cell in cells), f"{statistics.median(all_cores[load]):.0f} |")
    for name in (name for name in rates if name not in results):
        print(f"| {name} | {0 if 'noise' in name else 1} | | {typical(rates[name])} | | |")


if __name__ == "__main__":
    main()
