//! tutti's LDPC decoder beside every decoder of ldpc-toolbox, on the same blocks and one thread;
//! then its losses beside their floating-point belief propagation. `cargo bench --bench ldpc`

use clap::ValueEnum;
use cpu_time::ThreadTime;
use ldpc_toolbox::codes::nr5g::{BaseGraph, LiftingSize};
use ldpc_toolbox::decoder::LdpcDecoder;
use ldpc_toolbox::decoder::factory::{DecoderFactory, DecoderImplementation};
use ldpc_toolbox::sparse::SparseMatrix;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_xoshiro::Xoshiro256PlusPlus;
use tutti::algorithms::Ldpc;

/// Base graph 2 at its largest and at rate 1/2, which needs no shortening.
const LIFTING: usize = 384;
const MESSAGE_BITS: usize = 10 * LIFTING;
const CODED_BITS: usize = 2 * MESSAGE_BITS;
const PUNCTURED_BITS: usize = 2 * LIFTING;
const MAX_ITERATIONS: usize = 50;

struct Block {
    message: Vec<u8>,
    llrs: Vec<f32>,
}

/// BPSK through white noise. At rate 1/2 the noise's variance is the inverse of Eb/N0.
fn blocks(code: &mut Ldpc, ebn0_db: f32, count: usize) -> tutti::Result<Vec<Block>> {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
    let deviation = 10f32.powf(-ebn0_db / 20.0);
    let mut coded = vec![0; CODED_BITS];
    let block = |_| {
        let message: Vec<u8> = (0..MESSAGE_BITS).map(|_| rng.random_range(0..2)).collect();
        code.encode(&message, &mut coded)?;
        let llr = |&bit: &u8| {
            let noise: f32 = rng.sample(StandardNormal);
            2.0 * (1.0 - 2.0 * f32::from(bit) + deviation * noise) / deviation.powi(2)
        };
        Ok(Block { message, llrs: coded.iter().map(llr).collect() })
    };
    (0..count).map(block).collect()
}

/// Theirs gets only the checks whose parity is sent, as ours does.
fn their_decoder(kind: DecoderImplementation) -> Box<dyn LdpcDecoder> {
    let whole = BaseGraph::BG2.h(LiftingSize::Z384);
    let columns = PUNCTURED_BITS + CODED_BITS;
    let mut checks = SparseMatrix::new(columns - MESSAGE_BITS, columns);
    (0..checks.num_rows()).for_each(|row| checks.insert_row(row, whole.iter_row(row)));
    kind.build_decoder(checks)
}

struct Score {
    megabits_per_second: f64,
    lost: usize,
}

fn score(blocks: &[Block], mut is_decoded: impl FnMut(&Block) -> bool) -> Score {
    let start = ThreadTime::now();
    let lost = blocks.iter().filter(|block| !is_decoded(block)).count();
    let megabits = (blocks.len() * MESSAGE_BITS) as f64 / 1e6;
    Score { megabits_per_second: megabits / start.elapsed().as_secs_f64(), lost }
}

fn ours(code: &mut Ldpc, blocks: &[Block]) -> Score {
    let mut message = vec![0; MESSAGE_BITS];
    score(blocks, |block| code.decode(&block.llrs, &mut message).is_ok() && message == block.message)
}

fn theirs(kind: DecoderImplementation, blocks: &[Block]) -> Score {
    let mut decoder = their_decoder(kind);
    let mut llrs = vec![0.0; PUNCTURED_BITS + CODED_BITS];
    score(blocks, |block| {
        llrs[PUNCTURED_BITS..].iter_mut().zip(&block.llrs).for_each(|(wide, &llr)| *wide = llr.into());
        let (Ok(output) | Err(output)) = decoder.decode(&llrs, MAX_ITERATIONS);
        output.codeword[..MESSAGE_BITS] == block.message
    })
}

fn main() -> tutti::Result<()> {
    let mut code = Ldpc::new(MESSAGE_BITS, CODED_BITS)?.with_max_iterations(MAX_ITERATIONS)?;
    println!("{MESSAGE_BITS} bits at rate 1/2; Mb/s of message per CPU second");
    for ebn0_db in [1.2, 2.0, 6.0] {
        let blocks = blocks(&mut code, ebn0_db, 100)?;
        let speed = |kind, blocks| theirs(kind, blocks).megabits_per_second;
        let trials =
            DecoderImplementation::value_variants().iter().map(|&kind| (kind, speed(kind, &blocks[..3])));
        let (fastest, _) = trials.max_by(|a, b| a.1.total_cmp(&b.1)).expect("the crate has decoders");
        let their_speed = speed(fastest, &blocks);
        let our_speed = ours(&mut code, &blocks).megabits_per_second;
        let ratio = our_speed / their_speed;
        println!("Eb/N0 {ebn0_db:.1} dB: tutti {our_speed:.0}, {fastest} {their_speed:.2}: {ratio:.0} times");
    }

    const BLOCKS: usize = 300;
    println!("Blocks lost of {BLOCKS}");
    for ebn0_db in [0.6, 0.7, 0.8] {
        let blocks = blocks(&mut code, ebn0_db, BLOCKS)?;
        let exact = DecoderImplementation::HLTanhf32;
        let (our_losses, their_losses) = (ours(&mut code, &blocks).lost, theirs(exact, &blocks).lost);
        println!("Eb/N0 {ebn0_db:.1} dB: tutti {our_losses}, {exact} {their_losses}");
    }
    Ok(())
}
