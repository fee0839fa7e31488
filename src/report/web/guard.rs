//! What every request must meet, and what every response carries.

use axum::body::HttpBody;
use axum::extract::Request;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

/// Cookies that other programs set for localhost come along, so the head can be long.
const MAX_HEAD_BYTES: usize = 32 << 10;
pub const MAX_BODY_BYTES: usize = 4 << 10;
/// The page may load and ask nothing but this server, and no other page may frame or embed it.
const POLICY: [(&str, &str); 5] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    ),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
    ("connection", "close"),
];

pub async fn guard(request: Request, next: Next) -> Response {
    let mut response = match refusal(&request) {
        Some(refusal) => refusal.into_response(),
        None => next.run(request).await,
    };
    for (name, value) in POLICY {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

fn refusal(request: &Request) -> Option<(StatusCode, &'static str)> {
    let target_bytes = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let header_bytes: usize =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len()).sum();
    if target_bytes + header_bytes > MAX_HEAD_BYTES {
        Some((StatusCode::PAYLOAD_TOO_LARGE, "the request's head is too long"))
    } else if request.body().size_hint().lower() > MAX_BODY_BYTES as u64 {
        Some((StatusCode::PAYLOAD_TOO_LARGE, "the request's body is too long"))
    } else if !is_from_our_page(request) {
        Some((StatusCode::FORBIDDEN, "only this server's own page, on 127.0.0.1, may ask this"))
    } else {
        None
    }
}

/// The host's name keeps out a site whose own name was pointed at 127.0.0.1; its port may be a
/// tunnel's. A browser names the origin of every POST, so one without it is refused too.
fn is_from_our_page(request: &Request) -> bool {
    let Some(Ok(host)) = request.headers().get(header::HOST).map(HeaderValue::to_str) else { return false };
    let name =
        host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let is_own_origin = match request.headers().get(header::ORIGIN) {
        Some(origin) => origin.as_bytes().strip_prefix(b"http://") == Some(host.as_bytes()),
        None => request.method() == Method::GET,
    };
    is_own_origin && (name == "127.0.0.1" || name.eq_ignore_ascii_case("localhost"))
}
