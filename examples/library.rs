//! A receiver as a library: samples in, packets out. `cargo run --release --example library`

fn main() -> tutti::Result<()> {
    let flowgraph = tutti::Flowgraph::load_with("ofdma", &["channel.snr_db=16"])?;
    // Any samples at `flowgraph.sample_rate()` will do; these are simulated.
    let air = flowgraph.simulate(&["soprano", "alto", "tenor", "bass"], 1)?;

    let mut receiver = flowgraph.receiver("best")?;
    let mut receptions: Vec<_> = air.chunks(4096).flat_map(|chunk| receiver.process(chunk)).collect();
    receptions.extend(receiver.finish());

    for reception in receptions.iter().filter(|reception| reception.crc_ok()) {
        let text = String::from_utf8_lossy(&reception.payload);
        println!("user {} at {:.0} Hz: {text}", reception.user, reception.cfo_hz.unwrap_or(f64::NAN));
    }
    Ok(())
}
