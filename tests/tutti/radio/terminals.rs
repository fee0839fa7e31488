//! Several transmitting processes on one virtual air, each with a crystal of its own.

use super::lab::{Lab, line};
use crate::steering::{BaseStation, Running};
use crate::support::{Dice, json_lines};
use std::io::Read;

const LINK: &str = "ofdma --set sample_rate=2M --freq 915M";
/// The air waits for every transmitter, so a busy machine only makes it slower.
const RADIO: &str = "--radio lab.toml,driver=tutti_virtual,model=usrp,air=air,paced=receiver";
const PROFILE: &str =
    "stall_seconds = 60\n[rx]\nqueue_seconds = 30\ngain = 30\n[tx]\nqueue_samples = 131072\n";

#[test]
fn four_processes_send_their_files_to_one_receiver() {
    let (lab, mut dice) = (Lab::new(), Dice::new(1));
    lab.sandbox.write("lab.toml", PROFILE);
    let base = BaseStation::start(
        &mut lab.command(&format!("rx {LINK} {RADIO} --listen 127.0.0.1:0 --out-dir got")),
    );
    let terminals = [(-19.0, 36, ""), (-4.0, 40, ""), (7.5, 52, ""), (20.0, 42, ",underflow_at=3000000")];
    let start = |(user, (ppm, gain_db, fault)): (usize, (f64, u32, &str))| {
        lab.sandbox.write(&user.to_string(), dice.bytes(90_000 + user));
        let radio = format!("{RADIO},num_send_frames=64,clock_error_ppm={ppm}{fault} --gain {gain_db}");
        let arguments = format!("tx {LINK} {radio} --join {} --user {user} --send {user}", base.address);
        Running::start(&mut lab.command(&arguments))
    };
    let processes: Vec<_> = terminals.into_iter().enumerate().map(start).collect();

    for (mut process, (ppm, _, fault)) in processes.into_iter().zip(terminals) {
        let mut output = Vec::new();
        process.0.stdout.take().unwrap().read_to_end(&mut output).unwrap();
        let (status, errors) = process.end();
        assert_eq!(status, Some(0), "{errors}");
        let lines = json_lines(&output);
        assert!((line(&lines, "sent")["crystal_ppm"].as_f64().unwrap() - ppm).abs() < 0.1, "{lines:?}");
        assert_eq!(line(&lines, "radio_tx")["underflows"], u64::from(!fault.is_empty()));
    }
    lab.assert_all_arrived();
}
