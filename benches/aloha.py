#!/usr/bin/env python3
"""Draws delivered throughput against offered load for random IDMA bursts, beside unslotted ALOHA.

benches/aloha.py [TUTTI] > docs/plots/idma-aloha.svg

The figures go to stderr. A run takes a CPU minute or two.
"""

import json
import math
import subprocess
import sys
from dataclasses import dataclass

TUTTI = sys.argv[1] if len(sys.argv) > 1 else "tutti"
USERS = 16
LOADS = [0.5, 1, 2, 4, 6, 8, 10, 11, 12, 13, 14, 16]
FRAMES = 24
# Only these count: before them the air is filling, and after them the first users have finished.
STEADY_SEQS = range(3, 19)

WIDTH, HEIGHT = 640, 486
LEFT, RIGHT, TOP, BOTTOM = 72, 620, 16, 376
MOST_THROUGHPUT = 14


@dataclass
class Curve:
    label: str
    colour: str
    points: list[tuple[float, float]]
    is_measured: bool
    dashes: str = "none"


def delivered_share(receiver: str, load: float, seed: int) -> float:
    settings = [f"users={USERS}", "channel.access=bursts", f"channel.offered_load={load}", "channel.power_spread_db=0"]
    command = [TUTTI, "loopback", "idma-async", "--json", "--receiver", receiver]
    command += ["--frames", str(FRAMES), "--seed", str(seed)]
    command += [word for setting in settings for word in ("--set", setting)]
    lines = map(json.loads, subprocess.run(command, check=True, capture_output=True).stdout.splitlines())
    packets = {(line["user"], line.get("seq")) for line in lines if line["type"] == "frame"}
    return sum(seq in STEADY_SEQS for _, seq in packets) / (USERS * len(STEADY_SEQS))


def measure(receiver: str, loads: list[float]) -> list[tuple[float, float]]:
    points = [(0.0, 0.0)]
    for seed, load in enumerate(loads, start=1):
        share = delivered_share(receiver, load, seed)
        print(f"{receiver} delivers {share:.1%} of {load}, and ALOHA {aloha(load) / load:.1%}", file=sys.stderr)
        points.append((load, load * share))
    return points


def aloha(load: float) -> float:
    """A frame gets through if every other user is pausing when it starts, and goes on pausing."""
    busy = load / USERS
    if not 0 < busy < 1:
        return 0.0
    mean_pause_frames = 1 / busy - 1
    return load * math.pow((1 - busy) * math.exp(-1 / mean_pause_frames), USERS - 1)


def x_of(load: float) -> float:
    return LEFT + (RIGHT - LEFT) * load / USERS


def y_of(throughput: float) -> float:
    return BOTTOM - (BOTTOM - TOP) * throughput / MOST_THROUGHPUT


def axes() -> list[str]:
    parts = []
    for load in range(0, USERS + 1, 2):
        parts.append(f'<path d="M{x_of(load):.1f} {TOP}V{BOTTOM}" stroke="#ccc"/>')
        parts.append(f'<text x="{x_of(load):.1f}" y="{BOTTOM + 19}" text-anchor="middle">{load}</text>')
    for throughput in range(0, MOST_THROUGHPUT + 1, 2):
        parts.append(f'<path d="M{LEFT} {y_of(throughput):.1f}H{RIGHT}" stroke="#ccc"/>')
        parts.append(f'<text x="{LEFT - 8}" y="{y_of(throughput) + 5:.1f}" text-anchor="end">{throughput}</text>')
    across = f'x="{(LEFT + RIGHT) / 2}" y="{BOTTOM + 42}"'
    upwards = f'transform="translate(24 {(TOP + BOTTOM) / 2}) rotate(-90)"'
    parts.append(f'<text {across} text-anchor="middle">Frames offered in one frame\'s time</text>')
    parts.append(f'<text {upwards} text-anchor="middle">Frames delivered in one frame\'s time</text>')
    return parts


def drawn(curve: Curve, place: int) -> list[str]:
    spots = [(x_of(load), y_of(throughput)) for load, throughput in curve.points]
    style = f'fill="none" stroke="{curve.colour}" stroke-width="2" stroke-dasharray="{curve.dashes}"'
    key_x = LEFT + 274 * (place % 2)
    key_y = BOTTOM + 68 + 22 * (place // 2)
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in spots)
    marked = [*spots[1:], (key_x + 14, key_y)] if curve.is_measured else []
    return [
        f'<polyline points="{line}" {style}/>',
        f'<path d="M{key_x} {key_y}h28" {style}/>',
        f'<text x="{key_x + 35}" y="{key_y + 5}">{curve.label}</text>',
        *[f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" fill="{curve.colour}"/>' for x, y in marked],
    ]


def main() -> None:
    fine_loads = [step / 10 for step in range(10 * USERS + 1)]
    curves = [
        Curve("every frame", "#888", [(0, 0), (MOST_THROUGHPUT, MOST_THROUGHPUT)], False, "1.5 3"),
        Curve("unslotted ALOHA, in theory", "#000", [(load, aloha(load)) for load in fine_loads], False, "6 4"),
        Curve("best", "#0072b2", measure("best", LOADS), True),
        Curve("aligned, with no cancellation", "#d55e00", measure("aligned", LOADS[:6] + [12, 16]), True),
    ]
    size = f'width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}"'
    print(f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="Helvetica, Arial, sans-serif" font-size="14">')
    print(f'<rect width="{WIDTH}" height="{HEIGHT}" fill="#fff"/>')
    print("\n".join(axes() + [part for place, curve in enumerate(curves) for part in drawn(curve, place)]))
    print("</svg>")


if __name__ == "__main__":
    main()
