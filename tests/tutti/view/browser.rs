//! The page in headless Chromium, which must be on the path: `cargo test -- --ignored browser`.

use super::{View, eventually};
use crate::support::Sandbox;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, ChildStdout, Command, Stdio};

const FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
    --disable-component-update --disable-sync --window-size=1360,1000 --remote-debugging-pipe";

/// Speaks the DevTools protocol over a pipe, so that the browser opens no port.
struct Browser {
    child: Child,
    answers: BufReader<ChildStdout>,
    session: Option<Value>,
    /// Exceptions, failed loads and breaches of the page's policy.
    complaints: Vec<Value>,
}

impl Browser {
    fn open(sandbox: &Sandbox, view: &View) -> Self {
        // Chromium will not start its own sandbox as root.
        let as_root = if sandbox.path("").metadata().unwrap().uid() == 0 { "--no-sandbox" } else { "" };
        let script =
            format!("exec chromium {FLAGS} {as_root} --user-data-dir=profile 3<&0 4>&1 >/dev/null 2>&1");
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &script])
            .current_dir(sandbox.path(""))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let mut child = shell.spawn().unwrap();
        let answers = BufReader::new(child.stdout.take().unwrap());
        let mut browser = Self { child, answers, session: None, complaints: Vec::new() };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attached =
            browser.call("Target.attachToTarget", json!({"targetId": target["targetId"], "flatten": true}));
        browser.session = Some(attached["sessionId"].clone());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.call("Page.navigate", json!({"url": format!("http://{}/", view.address)}));
        browser
    }

    fn call(&mut self, method: &str, params: Value) -> Value {
        let mut request = json!({"id": 1, "method": method, "params": params});
        self.session.iter().for_each(|session| request["sessionId"] = session.clone());
        write!(self.child.stdin.as_mut().unwrap(), "{request}\0").expect("is chromium installed?");
        loop {
            let mut bytes = Vec::new();
            self.answers.read_until(0, &mut bytes).unwrap();
            let message: Value =
                serde_json::from_slice(bytes.strip_suffix(&[0]).expect("is chromium installed?")).unwrap();
            match message["method"].as_str() {
                None => return message["result"].clone(),
                Some("Runtime.exceptionThrown") => self.complaints.push(message),
                Some(_) if message["params"]["entry"]["level"] == "error" => self.complaints.push(message),
                Some(_) => {}
            }
        }
    }

    fn evaluate(&mut self, expression: &str) -> Value {
        self.call("Runtime.evaluate", json!({"expression": expression, "returnByValue": true}))["result"]["value"].clone()
    }

    fn wait_for_text(&mut self, selector: &str, text: &str) {
        let expression = format!("document.querySelector({selector:?})?.textContent.includes({text:?})");
        eventually(&expression, || (self.evaluate(&expression) == true).then_some(()));
    }

    fn choose(&mut self, control: &str, value: &str) {
        let control = format!("document.getElementById({control:?})");
        self.evaluate(&format!("{control}.value = {value:?}; {control}.dispatchEvent(new Event('change'))"));
    }
}

impl Drop for Browser {
    /// It ends when its pipe closes.
    fn drop(&mut self) {
        drop(self.child.stdin.take());
        let _ = self.child.wait();
    }
}

#[test]
#[ignore = "needs chromium"]
fn the_page_draws_and_its_controls_work() {
    let sandbox = Sandbox::new();
    let view = View::start(&sandbox, "loopback --set sample_rate=1M");
    let mut browser = Browser::open(&sandbox, &view);
    browser.wait_for_text(".user:nth-child(4) .good", "decoding");
    // Grids and labels are dull; data is drawn in strong colours.
    let coloured_canvases = "[...document.querySelectorAll('canvas')].filter((canvas) => {
        const { data } = canvas.getContext('2d').getImageData(0, 0, canvas.width, canvas.height);
        return data.some((red, at) => at % 4 === 0 && Math.abs(red - data[at + 1]) > 50);
    }).length";
    eventually("all plots", || (browser.evaluate(coloured_canvases) == 3 + 4 * 3).then_some(()));

    browser.choose("snr", "-4");
    browser.wait_for_text("#trouble", "raise --snr");
    eventually("no good news", || {
        (browser.evaluate("document.querySelector('.verdict.good')?.tagName").is_null()).then_some(())
    });
    browser.evaluate("document.getElementById('lose-lock').click()");
    browser.wait_for_text("#link", "ofdma-paper, receiver paper");
    browser.wait_for_text(".verdict", "out of lock");
    browser.choose("receiver", "best");
    browser.wait_for_text(".good.verdict", "decoding");
    assert_eq!(browser.complaints, [] as [Value; 0]);
}

#[test]
#[ignore = "needs chromium"]
fn a_crowd_fits_a_screen_and_a_tone_is_shown() {
    let sandbox = Sandbox::new();
    sandbox.run("tx idma-crowd --impair --frames 3 --set channel.tone_db=10 --out air.cf32");
    let view = View::start(&sandbox, "rx idma-crowd air.cf32");
    let mut browser = Browser::open(&sandbox, &view);
    browser.wait_for_text("#crowd-count", "of 32 users");
    browser.wait_for_text("#front-end", "removed a tone");
    browser.evaluate("document.querySelector('.tile:nth-child(20)').click()");
    browser.wait_for_text(".user .name", "User 19");
    assert!(browser.evaluate("document.body.scrollHeight").as_u64().unwrap() < 1100);
    assert_eq!(browser.complaints, [] as [Value; 0]);
}

#[test]
#[ignore = "needs chromium"]
fn payloads_and_file_names_stay_text() {
    let sandbox = Sandbox::new();
    sandbox.write("message", "<b>bold</b> &amp; plain");
    sandbox.run("tx ofdma --send message --out <i>air.cf32");
    let view = View::start(&sandbox, "rx ofdma <i>air.cf32");
    let mut browser = Browser::open(&sandbox, &view);
    browser.wait_for_text(".payload", "<b>bold</b> &amp; plain");
    browser.wait_for_text("#source", "<i>air.cf32");
    assert_eq!(browser.evaluate("document.querySelectorAll('b, i').length"), 0);
    assert_eq!(browser.complaints, [] as [Value; 0]);
}
