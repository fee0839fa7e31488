//! tutti as one block in your own FutureSDR flowgraph.
//! `cargo run --release --example futuresdr_block`

use futuresdr::blocks::{MessagePipe, VectorSource};
use futuresdr::prelude::*;
use futuresdr::runtime::channel::mpsc;

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let link = tutti::Flowgraph::load("ofdma")?;
    let air = link.simulate(&["soprano", "alto", "tenor", "bass"], 1)?;
    let (sender, packets) = mpsc::channel(64);

    // Blocks start in the order in which they are added, and one that has not started misses the
    // end of a stream as short as this. So the source comes last.
    let mut graph = Flowgraph::new();
    let pipe = graph.add(MessagePipe::new(sender));
    let receiver = graph.add(tutti::ReceiverBlock::new(link.receiver("best")?));
    let source = graph.add(VectorSource::<Complex32>::new(air));
    graph.stream_dyn(source, "output", receiver, "input")?;
    graph.message(receiver, "packets", pipe, "in")?;

    // FutureSDR would otherwise open its control port.
    futuresdr::runtime::config::set("ctrlport_enable", false);
    let runtime = Runtime::new();
    let running = runtime.start(graph)?;

    Runtime::block_on(async {
        // `Pmt::Finished` follows the last packet. The pipe passes it on, but runs until stopped.
        while let Some(Pmt::MapStrPmt(packet)) = packets.recv().await {
            if let (Pmt::Usize(user), Pmt::Blob(payload)) = (&packet["user"], &packet["payload"]) {
                println!("user {user}: {}", String::from_utf8_lossy(payload));
            }
        }
        running.stop_and_wait().await
    })?;
    Ok(())
}
