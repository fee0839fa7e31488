"""Makes datagrams.hex from docs/control-protocol.md alone: one datagram of each kind a line."""

import hmac
import json
from pathlib import Path

HERE = Path(__file__).parent
SESSION = 0x0102030405060708
SETTINGS = {
    "coded_bits": "7168",
    "frame.fft_size": "512",
    "frame_samples": "20224",
    "link.code": "1/2",
    "link.modulation": "qpsk",
    "sample_rate": "10000000",
    "subcarriers": "448",
    "users": "4",
    "waveform": "ofdma",
}
JOIN = {"terminal": 7654321, "user": 2, "settings": SETTINGS, "sends_file": True, "previous": [2, 777]}
REPORT = {
    "user": 2,
    "ledger": 42,
    "transfer": 777,
    "receipt": {"next": 17, "held": "58"},
    "epoch": 0,
    "judged": 4812,
    "heard": 4811,
    "astray": None,
    "measurements": [[4810, 36, -0.25, 12.5, -21.5], [4811, None, 0.125, None, -21.75]],
    "may_probe": True,
    "sighting": {"serial": 3, "arrival": 96000000.5, "cfo_hz": -13725.0, "level_db": -38.5},
    "busy": True,
    "air_db": -15.5,
    "target_db": -21.0,
}
STATUS = {
    "phase": "tracking",
    "reach_db": -17.5,
    "gain_db": -3.5,
    "crystal_ppm": -15.0,
    "packets": 150,
    "retransmissions": 2,
    "rangings": 1,
}
MESSAGES: list[tuple[int, int, object]] = [
    (0, 0, {"hello": {"nonce": 1234567}}),
    (SESSION, 0, {"challenge": {"nonce": 1234567}}),
    (SESSION, 1, {"join": JOIN}),
    (SESSION, 1, {"refusal": {"reason": "user 2 is taken", "retry": True}}),
    (SESSION, 2, {"report": REPORT}),
    (SESSION, 3, {"channel": {"soundings": 12, "snr_db": 7.5, "taps": [[6, 999, 0], [9, -310, 255]]}}),
    (SESSION, 2, {"status": STATUS}),
    (SESSION, 3, {"leave": STATUS}),
    (SESSION, 4, {"leave": None}),
]


def datagram(key: bytes, session: int, count: int, message: object) -> bytes:
    body = json.dumps(message, separators=(",", ":")).encode()
    signed = b"tutti\x01" + session.to_bytes(8, "big") + count.to_bytes(8, "big") + body
    return signed + hmac.digest(key, signed, "sha256")


def main() -> None:
    key = (HERE / "example.key").read_bytes().strip()
    (HERE / "datagrams.hex").write_text("".join(datagram(key, *it).hex() + "\n" for it in MESSAGES))


if __name__ == "__main__":
    main()
