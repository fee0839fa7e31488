//! The live view, on a server that each test starts for itself.

#[cfg(unix)]
mod browser;
mod server;

use crate::support::Sandbox;
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

/// Asks until there is an answer. The limit only keeps a broken build from hanging the tests.
fn eventually<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(120);
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(Instant::now() < deadline, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// A running `tutti ... --web`.
struct View {
    child: Child,
    /// `127.0.0.1:PORT`
    address: String,
}

impl View {
    fn start(sandbox: &Sandbox, arguments: &str) -> Self {
        let mut child =
            sandbox.command(&format!("{arguments} --web --port 0")).stdout(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        let address =
            line.trim().strip_prefix("live view: http://").unwrap().trim_end_matches('/').to_owned();
        Self { child, address }
    }

    /// The status, and the whole response.
    fn send(&self, request: &str) -> (u16, String) {
        let (mut stream, mut response) = (TcpStream::connect(&self.address).unwrap(), String::new());
        stream.write_all(request.as_bytes()).unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response)
    }

    fn get(&self, path: &str) -> (u16, String) {
        self.send(&format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.address))
    }

    fn post_with(&self, headers: &str, body: &str) -> u16 {
        self.send(&format!(
            "POST /controls HTTP/1.1\r\n{headers}\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        ))
        .0
    }

    /// As the page itself would.
    fn post(&self, body: &str) -> u16 {
        self.post_with(&format!("Host: {0}\r\nOrigin: http://{0}", self.address), body)
    }

    fn snapshots(&self, after: u64) -> Value {
        serde_json::from_str(
            self.get(&format!("/snapshots?after={after}")).1.split_once("\r\n\r\n").unwrap().1,
        )
        .unwrap()
    }

    /// The first snapshot that is `wanted`.
    fn snapshot(&self, what: &str, wanted: impl Fn(&Value) -> bool) -> Value {
        let mut seen = 0;
        eventually(what, || {
            let answer = self.snapshots(seen);
            seen = answer["serial"].as_u64().unwrap();
            answer["snapshots"].as_array().unwrap().iter().find(|snapshot| wanted(snapshot)).cloned()
        })
    }
}

impl Drop for View {
    fn drop(&mut self) {
        // It may have ended by itself.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
