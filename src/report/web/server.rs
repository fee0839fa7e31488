//! Serves the page to this machine's browsers, and to no other site's scripts.

use super::http::{Request, Response, Status};
use crate::{Error, Result};
use serde_json::Value;
use std::collections::VecDeque;
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Tried first, so that a page left open finds the next run.
const USUAL_PORT: u16 = 8884;
const MAX_CONNECTIONS: usize = 64;
/// A browser that comes late or falls behind gets this much of the past.
const HISTORY_SNAPSHOTS: usize = 150;
const FILES: [(&str, &str, &str); 5] = [
    ("/", "text/html", include_str!("index.html")),
    ("/style.css", "text/css", include_str!("style.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
    ("/plots.js", "text/javascript", include_str!("plots.js")),
    ("/icon.svg", "image/svg+xml", include_str!("icon.svg")),
];

/// Takes the JSON of a change that the page asks for, or refuses it.
pub type Controls = Box<dyn Fn(&[u8]) -> Result<()> + Send + Sync>;

#[derive(Default)]
struct History {
    /// Of the latest snapshot, counted from 1.
    serial: u64,
    snapshots: VecDeque<Arc<str>>,
}

struct Site {
    history: Mutex<History>,
    controls: Option<Controls>,
}

/// It serves until the program ends.
pub struct Server {
    site: Arc<Site>,
    port: u16,
}

impl Server {
    /// Listens on `port` of 127.0.0.1; without one, on the usual port or else on any that is free.
    pub fn start(port: Option<u16>, controls: Option<Controls>) -> Result<Self> {
        let bind = |port| TcpListener::bind((Ipv4Addr::LOCALHOST, port));
        let refusal = |cause| Error::setting("--port", format!("cannot listen on it: {cause}"));
        let listener = port.map_or_else(|| bind(USUAL_PORT).or_else(|_| bind(0)), bind).map_err(refusal)?;
        let port = listener.local_addr().map_err(refusal)?.port();
        let site = Arc::new(Site { history: Mutex::default(), controls });
        let served = site.clone();
        std::thread::Builder::new()
            .name("web".into())
            .spawn(move || accept(&listener, &served))
            .map_err(|cause| Error::Run(format!("cannot start the web server: {cause}")))?;
        Ok(Self { site, port })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/", self.port)
    }

    pub fn publish(&self, snapshot: &Value) {
        let text = snapshot.to_string().into();
        let mut history = self.site.history();
        if history.snapshots.len() == HISTORY_SNAPSHOTS {
            history.snapshots.pop_front();
        }
        history.snapshots.push_back(text);
        history.serial += 1;
    }
}

fn accept(listener: &TcpListener, site: &Arc<Site>) {
    let open = Arc::new(());
    for connection in listener.incoming() {
        match connection {
            Ok(stream) if Arc::strong_count(&open) <= MAX_CONNECTIONS => {
                let (site, place) = (site.clone(), open.clone());
                // Without a thread the connection is closed, and the page asks again.
                let _ = std::thread::Builder::new().spawn(move || {
                    site.serve(stream);
                    drop(place);
                });
            }
            Ok(_) => {}
            // Out of descriptors, most likely, which asking again at once does not mend.
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(100)),
        }
    }
}

impl Site {
    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn serve(&self, mut stream: TcpStream) {
        let response =
            Request::read(&mut stream).map_or_else(|refusal| refusal, |request| self.answer(&request));
        if let Err(cause) = response.write(&mut stream) {
            tracing::debug!("a browser left before its answer: {cause}");
        }
    }

    fn answer(&self, request: &Request) -> Response {
        if !is_from_our_page(request) {
            return Response::text(
                Status::Forbidden,
                "only this server's own page, on 127.0.0.1, may ask this",
            );
        }
        let (path, query) = request.target.split_once('?').unwrap_or((&request.target, ""));
        match (request.method.as_str(), path, FILES.iter().find(|(known, ..)| *known == path)) {
            ("GET", _, Some(&(_, content_type, text))) => {
                Response { status: Status::Ok, content_type, body: text.into() }
            }
            ("GET", "/snapshots", _) => self.snapshots_after(
                query.strip_prefix("after=").and_then(|serial| serial.parse().ok()).unwrap_or(0),
            ),
            ("POST", "/controls", _) => {
                match self.controls.as_ref().map(|controls| controls(&request.body)) {
                    Some(Ok(())) => Response::text(Status::Ok, ""),
                    Some(Err(refusal)) => Response::text(Status::BadRequest, refusal.to_string()),
                    None => Response::text(Status::NotFound, "only a simulated loopback has controls"),
                }
            }
            _ => Response::text(Status::NotFound, "there is no such page"),
        }
    }

    fn snapshots_after(&self, seen: u64) -> Response {
        let (serial, snapshots): (u64, Vec<Arc<str>>) = {
            let History { serial, snapshots } = &*self.history();
            // A serial from the future is an earlier run's.
            let newer = serial.checked_sub(seen).unwrap_or(u64::MAX).min(snapshots.len() as u64) as usize;
            (*serial, snapshots.iter().skip(snapshots.len() - newer).cloned().collect())
        };
        let body = format!(r#"{{"serial":{serial},"snapshots":[{}]}}"#, snapshots.join(","));
        Response { status: Status::Ok, content_type: "application/json", body }
    }
}

/// The host's name keeps out a site whose own name was pointed at 127.0.0.1; its port may be a
/// tunnel's. A browser names the origin of every POST, so one without it is refused too.
fn is_from_our_page(request: &Request) -> bool {
    let Some(host) = request.header("host") else { return false };
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let is_own_origin = match request.header("origin") {
        Some(origin) => origin.strip_prefix("http://") == Some(host),
        None => request.method == "GET",
    };
    is_own_origin && (name == "127.0.0.1" || name.eq_ignore_ascii_case("localhost"))
}
