#!/usr/bin/env python3
"""A long run on the virtual air, in real time: steered terminals, an interferer, and a fault each minute.

It needs a tutti with the feature soapy, and g++ to build the virtual radio, which is the only driver loaded.
"""

import argparse
import itertools
import json
import os
import signal
import subprocess
import tempfile
import threading
import time
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

MODULE_SOURCE = Path(__file__).parent.parent / "hw/virtual/module.cpp"
CRYSTALS_PPM = [-19.0, 20.0, -4.0, 7.5]
# Against the sum of all users at their nominal power: a tone, and Wi-Fi for 100 us in every 2.1 ms.
INTERFERENCE = [
    "tone_db=0",
    "wideband_db=6",
    "silent_users=[0,1,2,3]",
    "snr_db=",
    "clock_ppm=0",
]
FAULT_INTERVAL_SECONDS = 60
FREEZE_SECONDS = 0.5
# So long after a fault, or the start, packets do not count towards the steady figures.
SETTLING_SECONDS = 15


class Lab:
    """The processes on one virtual air."""

    def __init__(self, tutti: str, folder: Path, sample_rate: str) -> None:
        (folder / "modules").mkdir()
        (folder / "root").mkdir()
        flags = ["-std=c++17", "-O3", "-march=native", "-shared", "-fPIC"]
        module = folder / "modules/libtutti_virtual.so"
        subprocess.run(["g++", *flags, MODULE_SOURCE, "-lSoapySDR", "-o", module], check=True)
        paths = {"SOAPY_SDR_PLUGIN_PATH": str(folder / "modules"), "SOAPY_SDR_ROOT": str(folder / "root")}
        self.environment = os.environ | paths
        self.tutti = tutti
        self.link = ["ofdma", "--freq", "915M", "--set", f"sample_rate={sample_rate}", "--json", "--quiet"]
        self.radio = f"driver=tutti_virtual,model=usrp,air={folder / 'air'}"
        self.processes: list[subprocess.Popen[bytes]] = []

    def start(self, command: str, *flags: str, ppm: float = 0) -> subprocess.Popen[bytes]:
        arguments = [self.tutti, command, *self.link, "--radio", f"{self.radio},clock_error_ppm={ppm}", *flags]
        output = subprocess.PIPE if command == "rx" else subprocess.DEVNULL
        self.processes.append(subprocess.Popen(arguments, stdout=output, env=self.environment))
        return self.processes[-1]

    def start_terminal(self, address: str, user: int) -> subprocess.Popen[bytes]:
        flags = ["--join", address, "--user", str(user), "--gain", "min+40", "--patience", "60"]
        return self.start("tx", *flags, ppm=CRYSTALS_PPM[user])

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


@dataclass
class Stretch:
    """From one fault to the next."""

    began: float = field(default_factory=time.monotonic)
    intact: int = 0
    steady_intact: int = 0
    steady_damaged: int = 0
    # When each steady packet came, less its place in the stream.
    lags_seconds: "array[float]" = field(default_factory=lambda: array("d"))


class Listener(threading.Thread):
    """Counts what the base station prints."""

    def __init__(self, lines: IO[bytes], sample_rate: float) -> None:
        super().__init__(daemon=True)
        self.lines = lines
        self.sample_rate = sample_rate
        self.stretches = [Stretch()]
        self.summary: dict[str, Any] = {}

    def run(self) -> None:
        for line in map(json.loads, self.lines):
            now, stretch = time.monotonic(), self.stretches[-1]
            if line["type"] == "summary":
                self.summary = line
            elif line["type"] == "frame":
                stretch.intact += line["crc_ok"]
                if now - stretch.began > SETTLING_SECONDS:
                    stretch.steady_intact += line["crc_ok"]
                    stretch.steady_damaged += not line["crc_ok"]
                    stretch.lags_seconds.append(now - line["sample"] / self.sample_rate)


def freeze(process: subprocess.Popen[bytes]) -> None:
    process.send_signal(signal.SIGSTOP)
    time.sleep(FREEZE_SECONDS)
    process.send_signal(signal.SIGCONT)


def own_memory_mb(process: subprocess.Popen[bytes]) -> int:
    """Without the air, which is a mapped file."""
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) // 1000


def report(listener: Listener, sent_packets: float, memory_mb: list[tuple[int, int]]) -> None:
    stretches = [stretch for stretch in listener.stretches if stretch.lags_seconds]
    intact = sum(stretch.intact for stretch in listener.stretches)
    steady = sum(stretch.steady_intact for stretch in stretches)
    damaged = sum(stretch.steady_damaged for stretch in stretches)
    print(f"packets intact: {intact}, in {100 * intact / sent_packets:.2f} % of all the terminals' slots")
    print(f"damaged between faults: {damaged} of {steady + damaged}")
    delays_ms: list[float] = []
    for stretch in stretches:
        quickest = min(stretch.lags_seconds)
        delays_ms.extend(1e3 * (lag - quickest) for lag in stretch.lags_seconds)
    delays_ms.sort()
    median, tail, worst = (delays_ms[int(share * (len(delays_ms) - 1))] for share in (0.5, 0.99, 1))
    print(f"latency beyond the quickest packet's, in ms: median {median:.1f}, 99 % {tail:.1f}, worst {worst:.1f}")
    print("MB of the base station and of a terminal, each tenth minute:", memory_mb[::10], "last", memory_mb[-1])
    for key in ["gaps", "lost_samples", "hurried_samples", "interference", "terminals"]:
        print(f"{key}: {json.dumps(listener.summary[key])}")


def soak(lab: Lab, terminal_count: int, minutes: int) -> None:
    show = [lab.tutti, "show", "ofdma", *lab.link[3:]]
    link = json.loads(subprocess.run(show, check=True, stdout=subprocess.PIPE).stdout)
    base = lab.start("rx", "--listen", "127.0.0.1:0")
    assert base.stdout is not None
    address = next(line["address"] for line in map(json.loads, base.stdout) if "address" in line)
    listener = Listener(base.stdout, link["sample_rate"])
    listener.start()
    lab.start("tx", "--impair", "--gain", "min+40", "--frames", "1G", *(f"--set=channel.{key}" for key in INTERFERENCE))
    terminals = [lab.start_terminal(address, user) for user in range(terminal_count)]

    began, memory_mb = time.monotonic(), []
    for minute, fault in zip(range(1, minutes + 1), itertools.cycle(["underflow", "overflow", "kill"]), strict=False):
        time.sleep(began + minute * FAULT_INTERVAL_SECONDS - time.monotonic())
        memory_mb.append((own_memory_mb(base), own_memory_mb(terminals[0])))
        if minute == minutes:
            break
        listener.stretches.append(Stretch())
        if fault == "kill":
            terminals[-1].kill()
            # The base station frees a silent terminal's user after a while.
            time.sleep(SETTLING_SECONDS / 3)
            terminals[-1] = lab.start_terminal(address, terminal_count - 1)
        else:
            freeze(terminals[0] if fault == "underflow" else base)

    slots = (time.monotonic() - began) * link["sample_rate"] / link["frame_samples"]
    base.send_signal(signal.SIGINT)
    listener.join()
    report(listener, terminal_count * slots, memory_mb)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tutti", nargs="?", default="tutti")
    parser.add_argument("--minutes", type=int, default=60)
    parser.add_argument("--terminals", type=int, default=4, choices=range(2, len(CRYSTALS_PPM) + 1))
    parser.add_argument("--rate", default="10M", help="samples a second")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        lab = Lab(options.tutti, Path(folder), options.rate)
        try:
            soak(lab, options.terminals, options.minutes)
        finally:
            lab.close()


if __name__ == "__main__":
    main()
