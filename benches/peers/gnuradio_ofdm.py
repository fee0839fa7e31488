"""GNU Radio's stock OFDM receiver: one user, QPSK, no FEC. Prints MS/s per CPU second."""

import sys
import time

import numpy
from gnuradio import blocks, digital, gr

PACKETS = 600
PACKET_BYTES = 500
PAUSE_SAMPLES = 400


def run(*chain):
    """Runs the blocks in a row, and returns the last one's data and the CPU seconds taken."""
    graph = gr.top_block()
    graph.connect(*chain)
    before = time.process_time()
    graph.run()
    cpu_seconds = time.process_time() - before
    return chain[-1].data(), cpu_seconds


random = numpy.random.default_rng(1)
sent, _ = run(
    blocks.vector_source_b(list(random.bytes(PACKETS * PACKET_BYTES))),
    blocks.stream_to_tagged_stream(gr.sizeof_char, 1, PACKET_BYTES, "length"),
    digital.ofdm_tx(packet_length_tag_key="length", bps_payload=2),
    blocks.vector_sink_c(),
)
sent = numpy.asarray(sent) / numpy.std(sent)
pause = numpy.zeros(PAUSE_SAMPLES)
air = numpy.concatenate([part for frame in numpy.split(sent, PACKETS) for part in (pause, frame)] + [pause])
air += 0.05 * random.standard_normal(2 * air.size).view(complex)

received, seconds = run(blocks.vector_source_c(air.tolist()), digital.ofdm_rx(bps_payload=2), blocks.vector_sink_b())
if len(received) < 0.9 * PACKETS * PACKET_BYTES:
    sys.exit(f"GNU Radio decoded only {len(received) // PACKET_BYTES} of {PACKETS} packets")
print(air.size / seconds / 1e6)
