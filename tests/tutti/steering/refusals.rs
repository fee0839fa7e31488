use super::BaseStation;
use crate::support::Sandbox;
use std::io::Write;
use std::process::Stdio;

/// The flowgraph and the input do not exist, and are read before any socket is opened or name is looked
/// up. So the refusal comes before those too, and a missing one would stop there.
#[test]
fn any_address_but_loopback_is_refused_without_a_key_before_all_else() {
    let sandbox = Sandbox::new();
    for address in
        ["0.0.0.0:7700", "[::]:7700", "192.0.2.1:7700", "base.invalid:7700", "127.0.0.1.invalid:7700"]
    {
        for command in ["rx absent.toml absent.cf32 --listen", "tx absent.toml --freq 915M --out - --join"] {
            let message = sandbox.refusal(&format!("{command} {address}"));
            assert!(message.contains("needs --key-file"), "{message}");
        }
    }
}

#[test]
fn bad_keys_addresses_and_links_are_named() {
    let sandbox = Sandbox::new();
    sandbox.write("short.key", "secret\n");
    sandbox.write("long.key", [b'k'; 5000]);
    sandbox.write("a", "a");
    let (rx, tx) = ("rx ofdma - --format cf32 --listen", "tx ofdma --out - --join");
    for (arguments, reason) in [
        (format!("{rx} 127.0.0.1:0 --key-file short.key"), "short.key: a key has 16 to 4096 bytes"),
        (format!("{rx} 127.0.0.1:0 --key-file long.key"), "long.key: a key has"),
        (format!("{rx} 127.0.0.1:0 --key-file absent.key"), "absent.key"),
        (format!("{rx} 7700"), "is not HOST:PORT"),
        (format!("{rx} 127.0.0.1:77000"), "is not HOST:PORT"),
        ("rx auto - --listen 127.0.0.1:0".into(), "name a preset"),
        (format!("{tx} 127.0.0.1:0 --freq 915M"), "port 0"),
        (format!("{tx} 127.0.0.1:0 --freq 915"), "915M"),
        (format!("{tx} 127.0.0.1:0 --freq 915M --user 4"), "outside 0 to 3"),
        (format!("{tx} 127.0.0.1:0 --freq 915M --send a --send a"), "one file"),
        (format!("{tx} 127.0.0.1:0 --freq 915M --rate 20M"), "--set sample_rate"),
        ("tx ofdma --out air.cf32 --join 127.0.0.1:0 --freq 915M".into(), "a reader"),
        ("loopback ofdma-paper --steer".into(), "working link"),
        ("loopback --steer --control-loss 1".into(), "from 0 to 0.9"),
    ] {
        let message = sandbox.refusal(&arguments);
        assert!(message.contains(reason), "{arguments}: {message}");
    }
    assert!(!sandbox.path("air.cf32").exists());
}

#[test]
fn another_key_gets_no_answer_and_a_taken_port_is_refused() {
    let sandbox = Sandbox::new();
    sandbox.write("one.key", "the base station's own key");
    sandbox.write("other.key", "the terminal's different key");
    let rx = "rx ofdma - --format cf32 --json --listen";
    let mut base = BaseStation::start(&mut sandbox.command(&format!("{rx} 127.0.0.1:0 --key-file one.key")));
    assert!(sandbox.refusal(&format!("{rx} {}", base.address)).contains("cannot listen on"));

    let tx =
        format!("tx ofdma --join {} --key-file other.key --freq 915M --patience 0.1 --out -", base.address);
    let output = sandbox.command(&tx).stdout(Stdio::null()).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("the same key"));
    base.process.0.stdin.as_mut().unwrap().write_all(&[0; 8000]).unwrap();
    assert_eq!(base.finish().last().unwrap()["terminals"], serde_json::json!([]));
}
