"""Prints the table of docs/interference.md: per cent of packets delivered on crowded air.

    python3 benches/interference.py [--tutti PATH] [--rows WORD ...] [--set KEY=VALUE ...]
"""

import argparse
import json
import subprocess

PRESETS = ["ofdma", "idma", "oqam", "oqam-async", "ofcdm"]
IMPULSES = "wideband_us=1 wideband_period_us=1000"
THREE_PATHS = "profile=custom delays_ns=[0,400,1000] powers_db=[0,0,0] fading=rayleigh"
ROWS = {
    "Clean air": "",
    "One tone, +10 dB": "tone_db=10",
    "Three tones, +10 dB each": "tone_db=10 tones=3",
    "Impulses of 1 µs each ms, +30 dB": f"{IMPULSES} wideband_db=30",
    "Impulses of 1 µs each ms, +40 dB": f"{IMPULSES} wideband_db=40",
    "Wi-Fi, 100 µs in 2.1 ms, +10 dB": "wideband_db=10",
    "Wi-Fi, 100 µs in 2.1 ms, +20 dB": "wideband_db=20",
    "Bluetooth, +10 dB": "hopper_db=10",
    "Bluetooth, +15 dB": "hopper_db=15",
    "Gain steps of 12 dB, one a frame": "gain_step_db=12",
    "Phase steps of 90°, one a frame": "phase_step_deg=90",
    "Three Rayleigh paths, 30 km/h": f"{THREE_PATHS} speed_kmh=30",
    "Three Rayleigh paths, 120 km/h": f"{THREE_PATHS} speed_kmh=120",
}


def delivered_percent(options: argparse.Namespace, preset: str, channel_keys: str) -> float:
    """Each seed draws other terminals, and other frequencies for the tones."""
    settings = [f"channel.{key}" for key in channel_keys.split()] + options.set
    intact = sent = 0
    for seed in range(1, options.seeds + 1):
        command = [options.tutti, "loopback", preset, "--snr", "25", "--workers", "1", "--json"]
        command += ["--receiver", options.receiver]
        command += ["--frames", str(options.frames), "--seed", str(seed)]
        command += [f"--set={setting}" for setting in settings]
        output = subprocess.run(command, capture_output=True, check=False).stdout
        summary = next(line for line in map(json.loads, output.splitlines()) if line["type"] == "summary")
        intact += sum(user["frames_ok"] for user in summary["users"])
        sent += sum(user["frames_sent"] for user in summary["users"])
    return 100 * intact / sent


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tutti", default="tutti")
    parser.add_argument("--presets", nargs="+", default=PRESETS)
    parser.add_argument("--rows", nargs="+", default=[""], help="only rows that hold one of these words")
    parser.add_argument("--set", nargs="+", default=[], help="such as front_end.notch_tones=false")
    parser.add_argument("--receiver", default="best")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--frames", type=int, default=20)
    options = parser.parse_args()
    print("| Condition |", " | ".join(f"`{preset}`" for preset in options.presets), "|")
    print("|---" * (1 + len(options.presets)) + "|")
    for name, keys in ROWS.items():
        if any(word in name for word in options.rows):
            cells = (f"{delivered_percent(options, preset, keys):.1f}" for preset in options.presets)
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
