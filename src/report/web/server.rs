//! Serves the page to this machine's browsers, and to no other site's scripts.

use super::guard::{MAX_BODY_BYTES, guard};
use super::listener::Limited;
use crate::{Error, Result};
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, RawQuery, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Router, middleware};
use serde_json::Value;
use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Tried first, so that a page left open finds the next run.
const USUAL_PORT: u16 = 8884;
/// A browser that comes late or falls behind gets this much of the past.
const HISTORY_SNAPSHOTS: usize = 150;
const FILES: [(&str, &str, &str); 7] = [
    ("/", "text/html", include_str!("index.html")),
    ("/style.css", "text/css", include_str!("style.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
    ("/plots.js", "text/javascript", include_str!("plots.js")),
    ("/users.js", "text/javascript", include_str!("users.js")),
    ("/elements.js", "text/javascript", include_str!("elements.js")),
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
        serve(listener, routes(site.clone()))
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

/// Answers on a thread of its own.
fn serve(listener: TcpListener, routes: Router) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = runtime.block_on(async { tokio::net::TcpListener::from_std(listener) })?;
    let serving = axum::serve(Limited::new(listener), routes);
    std::thread::Builder::new()
        .name("web".into())
        .spawn(move || drop(runtime.block_on(serving.into_future())))
        .map(drop)
}

fn routes(site: Arc<Site>) -> Router {
    let mut routes = Router::new().route("/snapshots", get(snapshots)).route("/controls", post(controls));
    for (path, media_type, text) in FILES {
        routes = routes.route(path, get(move || async move { typed(media_type, text) }));
    }
    routes
        .fallback(no_such_page)
        .method_not_allowed_fallback(no_such_page)
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn(guard))
        .with_state(site)
}

async fn snapshots(State(site): State<Arc<Site>>, RawQuery(query): RawQuery) -> Response {
    let seen = query.and_then(|query| query.strip_prefix("after=")?.parse().ok());
    typed("application/json", site.snapshots_after(seen.unwrap_or(0)))
}

async fn controls(State(site): State<Arc<Site>>, request: Bytes) -> (StatusCode, String) {
    match site.controls.as_ref().map(|controls| controls(&request)) {
        Some(Ok(())) => (StatusCode::OK, String::new()),
        Some(Err(refusal)) => (StatusCode::BAD_REQUEST, refusal.to_string()),
        None => (StatusCode::NOT_FOUND, "only a simulated loopback has controls".into()),
    }
}

async fn no_such_page() -> (StatusCode, &'static str) {
    (StatusCode::NOT_FOUND, "there is no such page")
}

fn typed(media_type: &str, text: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, format!("{media_type}; charset=utf-8"))], text).into_response()
}

impl Site {
    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn snapshots_after(&self, seen: u64) -> String {
        let (serial, snapshots): (u64, Vec<Arc<str>>) = {
            let History { serial, snapshots } = &*self.history();
            // A serial from the future is an earlier run's.
            let newer = serial.checked_sub(seen).unwrap_or(u64::MAX).min(snapshots.len() as u64) as usize;
            (*serial, snapshots.iter().skip(snapshots.len() - newer).cloned().collect())
        };
        format!(r#"{{"serial":{serial},"snapshots":[{}]}}"#, snapshots.join(","))
    }
}
