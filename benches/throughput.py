#!/usr/bin/env python3
"""Draws throughput against SNR for every code and constellation, through the real sync.

benches/throughput.py [TUTTI] > docs/plots/throughput.svg
"""

import json
import math
import subprocess
import sys
from dataclasses import dataclass

TUTTI = sys.argv[1] if len(sys.argv) > 1 else "tutti"
LINK = ["channel.profile=flat", "channel.fading=none", "channel.power_spread_db=0", "channel.linewidth_hz=0"]
SCOUT_FRAMES = 2
FRAMES = 24
POINTS = 7

# Bits per symbol, and a colour of Okabe and Ito's.
MODULATIONS = {"bpsk": (1, "#cc79a7"), "qpsk": (2, "#0072b2"), "16qam": (4, "#009e73"), "64qam": (6, "#d55e00")}
RATES = {"1/3": 1 / 3, "1/2": 1 / 2, "2/3": 2 / 3, "3/4": 3 / 4, "5/6": 5 / 6, "none": 1.0}
CODES = ["ldpc-1/3", "ldpc-1/2", "ldpc-2/3", "ldpc-3/4", "ldpc-5/6", "1/2", "3/4", "none"]
SOLID, DASHED, DOTTED = "none", "6 3", "1.5 3"

WIDTH, HEIGHT = 760, 560
LEFT, RIGHT, TOP, BOTTOM = 56, 744, 16, 456
LEAST_DB, MOST_DB, MOST_BITS = -8, 32, 6.5


@dataclass
class Curve:
    modulation: str
    code: str
    # SNR in dB, and delivered bits per cell.
    points: list[tuple[float, float]]


def losses(modulation: str, code: str, ebn0s_db: list[float], frames: int) -> list[float]:
    keys = [*LINK, f"link.modulation={modulation}", f"link.code={code}"]
    command = [TUTTI, "sweep", "oqam", "--json", "--receivers=best", f"--frames={frames}"]
    command += ["--ebn0=" + ",".join(f"{ebn0:.2f}" for ebn0 in ebn0s_db), *(f"--set={key}" for key in keys)]
    output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
    return [line["per"] for line in map(json.loads, output.splitlines()) if line["type"] == "point"]


def measure(modulation: str, code: str) -> Curve:
    """Finds the waterfall in whole decibels above Shannon's limit, and then measures around it."""
    bits = MODULATIONS[modulation][0] * RATES[code.removeprefix("ldpc-")]
    limit_db = 10 * math.log10((2**bits - 1) / bits)
    scouts = [limit_db + step for step in range(1, 25)]
    edge_db = next(ebn0 for ebn0 in scouts if losses(modulation, code, [ebn0], SCOUT_FRAMES) == [0])
    below_db, above_db = (1.2, 0.6) if code.startswith("ldpc") else (2.0, 2.0)
    ebn0s_db = [edge_db - below_db + (below_db + above_db) * step / (POINTS - 1) for step in range(POINTS)]
    measured = zip(ebn0s_db, losses(modulation, code, ebn0s_db, FRAMES), strict=True)
    return Curve(modulation, code, [(ebn0 + 10 * math.log10(bits), bits * (1 - lost)) for ebn0, lost in measured])


def place(snr_db: float, bits: float) -> tuple[float, float]:
    x = LEFT + (RIGHT - LEFT) * (snr_db - LEAST_DB) / (MOST_DB - LEAST_DB)
    return x, BOTTOM - (BOTTOM - TOP) * bits / MOST_BITS


def line(corners: list[tuple[float, float]], colour: str, dashes: str = SOLID, width: float = 1.5) -> str:
    points = " ".join(f"{x:.1f},{y:.1f}" for x, y in corners)
    style = f'stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
    return f'<polyline points="{points}" fill="none" {style}/>'


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" {attributes}>{words}</text>'


def axes() -> list[str]:
    parts = []
    for snr_db in range(LEAST_DB, MOST_DB + 1, 4):
        parts.append(line([place(snr_db, 0), place(snr_db, MOST_BITS)], "#ddd", width=1))
        parts.append(text(place(snr_db, 0)[0], BOTTOM + 18, str(snr_db), 'text-anchor="middle"'))
    for bits in range(int(MOST_BITS) + 1):
        parts.append(line([place(LEAST_DB, bits), place(MOST_DB, bits)], "#ddd", width=1))
        parts.append(text(LEFT - 8, place(0, bits)[1] + 4, str(bits), 'text-anchor="end"'))
    parts.append(text((LEFT + RIGHT) / 2, BOTTOM + 40, "SNR (dB)", 'text-anchor="middle"'))
    upright = 'text-anchor="middle" transform="rotate(-90)"'
    parts.append(text(-(TOP + BOTTOM) / 2, 22, "Bits delivered per subcarrier and symbol", upright))
    return parts


def legend() -> list[str]:
    colours = [(name, colour, SOLID) for name, (_, colour) in MODULATIONS.items()]
    families = [("LDPC", "#666", SOLID), ("K = 7", "#666", DASHED), ("no code", "#666", DOTTED)]
    parts = []
    for row, entries in enumerate([colours, [*families, ("capacity, log₂(1 + SNR)", "#000", SOLID)]]):
        for column, (name, colour, dashes) in enumerate(entries):
            x, y = LEFT + 150 * column, BOTTOM + 66 + 20 * row
            parts += [line([(x, y), (x + 30, y)], colour, dashes), text(x + 38, y + 4, name)]
    return parts


def draw(curve: Curve) -> list[str]:
    colour = MODULATIONS[curve.modulation][1]
    dashes = SOLID if curve.code.startswith("ldpc") else DOTTED if curve.code == "none" else DASHED
    corners = [place(*point) for point in curve.points]
    x, y = corners[-1]
    rate = "" if curve.code == "none" else curve.code.removeprefix("ldpc-")
    return [line(corners, colour, dashes), text(x - 16, y - 3, rate, f'font-size="10" fill="{colour}"')]


def main() -> None:
    capacity = [(step / 4, math.log2(1 + 10 ** (step / 40))) for step in range(4 * LEAST_DB, 4 * MOST_DB)]
    parts = [*axes(), *legend(), line([place(*point) for point in capacity if point[1] <= MOST_BITS], "#000")]
    for modulation in MODULATIONS:
        for code in CODES:
            parts += draw(measure(modulation, code))
    size = f'width="{WIDTH}" height="{HEIGHT}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="13">')
    print(f'<rect {size} fill="#fff"/>', *parts, "</svg>", sep="\n")


if __name__ == "__main__":
    main()
