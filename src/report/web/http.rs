//! The little of HTTP/1.1 that the page needs: one request a connection, small and soon complete.

use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

/// Cookies that other programs set for localhost come along, so the head can be long.
const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_BODY_BYTES: usize = 4 << 10;
/// For the whole of a request, and again for the whole of its response.
const PATIENCE: Duration = Duration::from_secs(5);
/// The page may load and ask nothing but this server, and no other page may frame or embed it.
const POLICY: &str = "Content-Security-Policy: default-src 'self'; base-uri 'none'; form-action 'none'; \
    frame-ancestors 'none'\r\nCross-Origin-Resource-Policy: same-origin\r\nX-Content-Type-Options: nosniff\r\n\
    Cache-Control: no-store\r\nConnection: close";

#[derive(Clone, Copy, Debug)]
pub enum Status {
    Ok,
    BadRequest,
    Forbidden,
    NotFound,
    TooLarge,
}

pub struct Request {
    pub method: String,
    pub target: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
}

pub struct Response {
    pub status: Status,
    pub content_type: &'static str,
    pub body: String,
}

impl Request {
    /// Reads one request, or gives the refusal of it.
    pub fn read(stream: &mut TcpStream) -> Result<Self, Response> {
        let (deadline, mut bytes) = (Instant::now() + PATIENCE, Vec::new());
        let head_bytes = loop {
            if let Some(at) = bytes.windows(4).position(|end| end == b"\r\n\r\n") {
                break at + 4;
            }
            if bytes.len() > MAX_HEAD_BYTES {
                return Err(Response::text(Status::TooLarge, "the request's head is too long"));
            }
            read_more(stream, &mut bytes, deadline)?;
        };
        let malformed = || Response::text(Status::BadRequest, "this is not an HTTP request");
        let mut request =
            Self::parse(&String::from_utf8_lossy(&bytes[..head_bytes])).ok_or_else(malformed)?;
        let body_bytes: usize =
            request.header("content-length").unwrap_or("0").parse().map_err(|_| malformed())?;
        if body_bytes > MAX_BODY_BYTES {
            return Err(Response::text(Status::TooLarge, "the request's body is too long"));
        }
        while bytes.len() < head_bytes + body_bytes {
            read_more(stream, &mut bytes, deadline)?;
        }
        request.body = bytes[head_bytes..][..body_bytes].to_vec();
        Ok(request)
    }

    fn parse(head: &str) -> Option<Self> {
        let mut lines = head.trim_end().lines();
        let [method, target, "HTTP/1.0" | "HTTP/1.1"] = lines.next()?.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let header = |line: &str| {
            line.split_once(':').map(|(name, value)| (name.to_ascii_lowercase(), value.trim().to_owned()))
        };
        let headers = lines.map(header).collect::<Option<_>>()?;
        Some(Self { method: method.to_owned(), target: target.to_owned(), headers, body: Vec::new() })
    }

    /// `name` is in lower case.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }
}

fn time_left(deadline: Instant) -> io::Result<Option<Duration>> {
    deadline.checked_duration_since(Instant::now()).map(Some).ok_or(io::ErrorKind::TimedOut.into())
}

fn read_more(stream: &mut TcpStream, bytes: &mut Vec<u8>, deadline: Instant) -> Result<(), Response> {
    let mut buffer = [0; 4096];
    match time_left(deadline)
        .and_then(|left| stream.set_read_timeout(left))
        .and_then(|()| stream.read(&mut buffer))
    {
        Ok(count @ 1..) => {
            bytes.extend_from_slice(&buffer[..count]);
            Ok(())
        }
        _ => Err(Response::text(Status::BadRequest, "the request is incomplete")),
    }
}

impl Response {
    pub fn text(status: Status, message: impl Into<String>) -> Self {
        Self { status, content_type: "text/plain", body: message.into() }
    }

    pub fn write(&self, stream: &mut TcpStream) -> io::Result<()> {
        let Self { status, content_type, body } = self;
        let status = match status {
            Status::Ok => "200 OK",
            Status::BadRequest => "400 Bad Request",
            Status::Forbidden => "403 Forbidden",
            Status::NotFound => "404 Not Found",
            Status::TooLarge => "413 Content Too Large",
        };
        let message = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}; charset=utf-8\r\nContent-Length: {}\r\n{POLICY}\r\n\r\n{body}",
            body.len()
        );
        let (deadline, mut rest) = (Instant::now() + PATIENCE, message.as_bytes());
        while !rest.is_empty() {
            stream.set_write_timeout(time_left(deadline)?)?;
            rest = &rest[stream.write(rest)?..];
        }
        Ok(())
    }
}
