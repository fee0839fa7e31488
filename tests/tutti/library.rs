//! The public interface, as another program uses it.

use futuresdr::blocks::{MessagePipe, VectorSource};
use futuresdr::prelude::*;
use futuresdr::runtime::channel::mpsc;

/// The user, sequence number, sample and payload of each packet.
type Packets = Vec<(usize, u32, u64, Vec<u8>)>;

fn through_block(receiver: tutti::Receiver, air: Vec<Complex32>) -> Packets {
    let (sender, messages) = mpsc::channel(4);
    let mut graph = Flowgraph::new();
    let pipe = graph.add(MessagePipe::new(sender));
    let receiver = graph.add(tutti::ReceiverBlock::new(receiver));
    let source = graph.add(VectorSource::<Complex32>::new(air));
    graph.stream_dyn(source, "output", receiver, "input").unwrap();
    graph.message(receiver, "packets", pipe, "in").unwrap();

    futuresdr::runtime::config::set("ctrlport_enable", false);
    let runtime = Runtime::new();
    let (running, mut packets) = (runtime.start(graph).unwrap(), Packets::new());
    loop {
        match Runtime::block_on(messages.recv()) {
            Some(Pmt::MapStrPmt(map)) => match ["user", "seq", "sample", "payload"].map(|key| &map[key]) {
                [Pmt::Usize(user), Pmt::U32(seq), Pmt::U64(sample), Pmt::Blob(payload)] => {
                    packets.push((*user, *seq, *sample, payload.clone()))
                }
                fields => panic!("fields of other types: {fields:?}"),
            },
            Some(Pmt::Finished) => break,
            other => panic!("neither a packet nor the end: {other:?}"),
        }
    }
    Runtime::block_on(running.stop_and_wait()).unwrap();
    packets
}

#[test]
fn the_block_posts_every_packet_of_the_plain_receiver_and_then_the_end() {
    let file: Vec<u8> = (0..=250).cycle().take(5000).collect();
    for (preset, users) in [("ofdma", 4), ("idma", 4), ("oqam", 1), ("ofcdm", 8)] {
        let link = tutti::Flowgraph::load(preset).unwrap();
        let air = link.simulate(&vec![&file; users], 1).unwrap();
        let mut receiver = link.receiver("best").unwrap();
        let mut heard = receiver.process(&air);
        heard.extend(receiver.finish());
        let plain: Packets =
            heard.into_iter().filter_map(|one| Some((one.user, one.seq?, one.sample, one.payload))).collect();

        let posted = through_block(link.receiver("best").unwrap(), air);
        assert_eq!(posted, plain, "{preset}");
        for user in 0..users {
            let bytes = posted.iter().filter(|packet| packet.0 == user).flat_map(|packet| &packet.3);
            assert!(bytes.eq(&file), "{preset}, user {user}");
        }
    }
}
