"""tutti's receiver as a GNU Radio block: samples in, one PDU for each intact packet out.

Run it with the Python that has GNU Radio. In GNU Radio Companion, paste the imports and the class
into an Embedded Python Block.
"""

import time

import numpy as np
import pmt
from gnuradio import blocks, gr
from numpy.typing import NDArray

import tutti


class TuttiReceiver(gr.sync_block):  # type: ignore[misc]
    """Takes samples at the flowgraph's sample rate, and posts PDUs with `user` and `seq` on `packets`."""

    def __init__(self, flowgraph: str = "ofdma", receiver: str = "best") -> None:
        super().__init__(name="tutti receiver", in_sig=[np.complex64], out_sig=None)
        self.receiver = tutti.Flowgraph.load(flowgraph).receiver(receiver)
        self.message_port_register_out(pmt.intern("packets"))

    def work(self, input_items: list[NDArray[np.complex64]], output_items: object) -> int:
        for reception in self.receiver.process(input_items[0]):
            if reception.crc_ok:
                metadata = pmt.to_pmt({"user": reception.user, "seq": reception.seq})
                payload = pmt.init_u8vector(len(reception.payload), list(reception.payload))
                self.message_port_pub(pmt.intern("packets"), pmt.cons(metadata, payload))
        return len(input_items[0])


def main() -> None:
    link = tutti.Flowgraph.load("ofdma")
    voices = ["soprano", "alto", "tenor", "bass"]
    # A block cannot post once its graph has stopped, so silence follows the last frame.
    samples = np.concatenate([link.simulate(voices), np.zeros(2 * link.frame_samples, np.complex64)])

    graph = gr.top_block()
    receiver = TuttiReceiver("ofdma")
    store = blocks.message_debug()
    graph.connect(blocks.vector_source_c(samples), receiver)
    graph.msg_connect(receiver, "packets", store, "store")
    graph.start()
    deadline = time.monotonic() + 30
    while store.num_messages() < len(voices) and time.monotonic() < deadline:
        time.sleep(0.05)
    graph.stop()
    graph.wait()

    for index in range(store.num_messages()):
        metadata, payload = pmt.to_python(store.get_message(index))
        print(f"user {metadata['user']}: {bytes(payload).decode()}")


if __name__ == "__main__":
    main()
