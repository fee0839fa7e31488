//! The OFDMA receiver, connected block by block.
//! `cargo run --release --example wired_by_hand [RECORDING]`

use futuresdr::prelude::*;
use tutti::blocks::{SourceBlock, StageBlock};
use tutti::ofdma;
use tutti::stage::Decoding;

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let link = tutti::Flowgraph::load("ofdma")?;
    let design: ofdma::Design = link.design_of("best")?;

    let source = match std::env::args().nth(1) {
        Some(path) => SourceBlock::recording(path, link.sample_rate())?,
        None => {
            let air = link.simulate(&["soprano", "alto", "tenor", "bass"], 1)?;
            SourceBlock::samples(air, link.sample_rate())
        }
    };
    let front_end = link.front_end_block(source.sample_rate())?;
    let frame_sync = link.sync_block("best")?;
    let acquisition = StageBlock::new(ofdma::Acquisition::new(&design));
    let prefix_removal = StageBlock::new(ofdma::PrefixRemoval::new(&design));
    let detection = StageBlock::new(ofdma::Detection::new(&design));
    let decoding = StageBlock::new(Decoding::new(&design));
    let retry = StageBlock::new(ofdma::Retry::new(&design));
    let print = link.packet_block(|reception| {
        println!("user {}: {}", reception.user, String::from_utf8_lossy(&reception.payload));
    });

    // Each port has a type: with a block left out or moved, this does not compile.
    let mut graph = Flowgraph::new();
    connect!(graph, source > front_end > frame_sync > acquisition > prefix_removal > detection > decoding > retry > print);

    // FutureSDR would otherwise open its control port.
    futuresdr::runtime::config::set("ctrlport_enable", false);
    Runtime::new().run(graph)?;
    Ok(())
}
