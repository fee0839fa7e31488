//! What the server gives, and what it refuses.

use super::View;
use crate::support::Sandbox;
use serde_json::Value;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

/// Paced to its sample rate, this link takes little of the machine.
const SLOW_LOOPBACK: &str = "loopback --set sample_rate=1M";

fn has_packets(snapshot: &Value) -> bool {
    snapshot["users"].as_array().unwrap().iter().all(|user| user["payload"].is_string())
}

#[test]
fn a_snapshot_holds_all_that_the_page_draws() {
    let sandbox = Sandbox::new();
    let view = View::start(&sandbox, SLOW_LOOPBACK);
    let snapshot =
        view.snapshot("packets", |snapshot| has_packets(snapshot) && snapshot["spectrum_db"].is_array());
    assert_eq!(snapshot["spectrum_db"].as_array().unwrap().len(), 512);
    assert_eq!(snapshot["cpu_seconds"][2][0], "frame sync");
    for user in snapshot["users"].as_array().unwrap() {
        assert!(user["constellation"].as_array().unwrap().len() > 100 && user["response"][10][1].is_f64());
        let [found, truth] = [0, 1].map(|index| user["cfo_hz"][0][index].as_f64().unwrap());
        assert!((found - truth).abs() < 50.0 && user["snr_db"].as_f64().unwrap() > 10.0, "{found} {truth}");
    }
    for path in ["/", "/style.css", "/page.js", "/plots.js", "/users.js", "/elements.js"] {
        let (status, response) = view.get(path);
        assert!(
            status == 200 && response.contains("default-src 'self'") && !response.contains("://"),
            "{path}"
        );
    }
}

#[test]
fn the_controls_show_the_papers_loop_losing_lock_where_best_holds() {
    let sandbox = Sandbox::new();
    let view = View::start(&sandbox, SLOW_LOOPBACK);
    let error_subcarriers = |request: &str, serial: u64| {
        assert_eq!(view.post(request), 200);
        let is_ready = |it: &Value| {
            it["setup"]["controls"]["serial"] == serial && it["users"][0]["cfo_hz"][7].is_array()
        };
        let snapshot = view.snapshot("the new setting", is_ready);
        let errors = snapshot["users"][0]["cfo_hz"].as_array().unwrap().iter();
        let sum_hz: f64 =
            errors.map(|pair| (pair[0].as_f64().unwrap() - pair[1].as_f64().unwrap()).abs()).sum();
        sum_hz / 8.0 / snapshot["setup"]["subcarrier_hz"].as_f64().unwrap()
    };
    let paper = r#"{"flowgraph": "ofdma-paper", "receiver": "paper", "snr_db": 30, "cfo_subcarriers": 0.1}"#;
    assert!(error_subcarriers(paper, 1) < 0.05);
    assert!(error_subcarriers(r#"{"cfo_subcarriers": 0.42}"#, 2) > 0.2);
    assert!(error_subcarriers(r#"{"receiver": "best"}"#, 3) < 0.05);
}

#[test]
fn other_sites_and_bad_requests_change_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("other.toml", sandbox.run("show ofdma").stdout);
    let view = View::start(&sandbox, SLOW_LOOPBACK);
    let (own, change) = (&view.address, r#"{"snr_db": 0}"#);
    for headers in [
        format!("Host: {own}"),
        format!("Host: {own}\r\nOrigin: null"),
        format!("Host: {own}\r\nOrigin: http://site.invalid"),
        format!("Host: {own}\r\nOrigin: http://127.0.0.1"),
        "Host: site.invalid\r\nOrigin: http://site.invalid".into(),
        "Host: localhost.site.invalid:80\r\nOrigin: http://localhost.site.invalid:80".into(),
        format!("Origin: http://{own}"),
    ] {
        assert_eq!(view.post_with(&headers, change), 403, "{headers}");
    }
    assert_eq!(view.send("GET /snapshots HTTP/1.1\r\nHost: site.invalid\r\n\r\n").0, 403);
    assert_eq!(view.send("GET / HTTP/1.1\r\nHost: localhost:9000\r\n\r\n").0, 200);
    assert_eq!(view.send("hello\r\n\r\n").0, 400);
    assert_eq!(view.send("POST /controls HTTP/1.1\r\nContent-Length: 99999999\r\n\r\n").0, 413);
    let cookie = "x".repeat(33 << 10);
    assert_eq!(view.send(&format!("GET / HTTP/1.1\r\nHost: {own}\r\nCookie: {cookie}\r\n\r\n")).0, 413);
    let chunked = format!("Host: {own}\r\nOrigin: http://{own}\r\nTransfer-Encoding: chunked");
    let blanks = " ".repeat(0x1001);
    assert_eq!(
        view.send(&format!("POST /controls HTTP/1.1\r\n{chunked}\r\n\r\n1001\r\n{blanks}\r\n0\r\n\r\n")).0,
        413
    );
    assert_eq!((view.get("/other.toml").0, view.get("/controls?snr_db=0").0), (404, 404));
    for body in [
        "",
        r#"{"snr_db": 1e9}"#,
        r#"{"receiver": "x"}"#,
        r#"{"flowgraph": "other.toml"}"#,
        r#"{"users": 1}"#,
    ] {
        assert_eq!(view.post(body), 400, "{body}");
    }
    assert_eq!(view.post(r#"{"receiver": "ekf"}"#), 200);
    let snapshot = view.snapshot("the one change", |snapshot| snapshot["summary"]["receiver"] == "ekf");
    let controls = &snapshot["setup"]["controls"];
    assert!(
        controls["serial"] == 1 && (controls["snr_db"].as_f64().unwrap() - 20.0).abs() < 1e-6,
        "{controls}"
    );

    let port = own.rsplit_once(':').unwrap().1;
    assert!(
        own.starts_with("127.0.0.1:")
            && sandbox.refusal(&format!("loopback --web --port {port}")).contains("--port")
    );
}

#[test]
fn browsers_that_stall_hold_up_neither_the_run_nor_its_end() {
    let sandbox = Sandbox::new();
    let mut view =
        View::start(&sandbox, &format!("{SLOW_LOOPBACK} --frames 100 --set channel.linewidth_hz=0"));
    let whole = format!("GET /snapshots HTTP/1.1\r\nHost: {}\r\n\r\n", view.address);
    let stall = |request: &str| {
        let mut stream = TcpStream::connect(&view.address).unwrap();
        stream.write_all(request.as_bytes()).map(|()| stream).unwrap()
    };
    let _never_read = ["", "GET / HT", &whole].map(stall);
    view.snapshot("packets", has_packets);
    let table = std::io::read_to_string(view.child.stdout.take().unwrap()).unwrap();
    assert!(view.child.wait().unwrap().success());
    assert_eq!(table.matches(" 100/100 ").count(), 4, "{table}");
}

#[test]
fn a_connection_that_asks_nothing_is_closed() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 1 --out air.cf32");
    let view = View::start(&sandbox, "rx ofdma air.cf32");
    let mut idle = TcpStream::connect(&view.address).unwrap();
    // The limit only keeps a broken build from hanging the tests.
    idle.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);
    assert_eq!(view.get("/").0, 200);
}

#[test]
fn a_recordings_page_outlasts_it_and_has_no_controls() {
    let sandbox = Sandbox::new();
    sandbox.run("tx ofdma --frames 20 --out air.cf32");
    let view = View::start(&sandbox, "rx ofdma air.cf32");
    let last = view.snapshot("the end", |snapshot| snapshot["ended"] == true);
    assert_eq!(
        (&last["summary"]["users"][3]["frames_ok"], &last["setup"]["controls"]),
        (&20.into(), &Value::Null)
    );
    assert_eq!(view.post(r#"{"snr_db": 0}"#), 404);
}
