//! The control messages' way over UDP. No other file of the loop knows a socket.
//!
//! Sockets never block and nothing is queued for a peer, so no peer can stall a receiver.

use super::wire::{Envelope, Key, MAX_DATAGRAM_BYTES, Rejection};
use crate::{Error, Result};
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::Path;
use std::time::{Duration, Instant};

/// The most datagrams that one call reads.
const MAX_BURST: usize = 256;
/// What a base station reads from all peers together. 256 terminals in real time send 2560.
const MAX_DATAGRAMS_PER_SECOND: usize = 50_000;
/// A reason for dropping datagrams is logged at most this often.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// An address that has been allowed, and the key for it. Nothing has been opened or looked up yet.
pub struct Endpoint {
    flag: &'static str,
    host: String,
    port: u16,
    key: Key,
}

impl Endpoint {
    /// `address` is `HOST:PORT`, as given to `flag`. Any host but this one needs a `key_file`.
    pub fn new(flag: &'static str, address: &str, key_file: Option<&Path>) -> Result<Self> {
        let parts = address.rsplit_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?)));
        let Some((host, port)) = parts.filter(|(host, _)| !host.is_empty()) else {
            return Err(Error::setting(flag, format!("{address:?} is not HOST:PORT, as in 127.0.0.1:7700")));
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(bracketed) => bracketed,
            // Whatever a resolver would make of it.
            None if host == "localhost" => "127.0.0.1",
            None => host,
        };
        let key = key_file.map_or(Ok(Key::none()), Key::read)?;
        if !key.is_secret() && !host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()) {
            let problem = format!(
                "{address} is not a loopback address, so it needs --key-file, with the same key at both ends; \
                 make one with `head -c 32 /dev/urandom | base64 > lab.key`"
            );
            return Err(Error::setting(flag, problem));
        }
        Ok(Self { flag, host: host.to_owned(), port, key })
    }

    fn failure(&self, action: &str, cause: impl std::fmt::Display) -> Error {
        Error::setting(self.flag, format!("cannot {action} {}:{}: {cause}", self.host, self.port))
    }

    /// IPv4 if the name has both, as `--listen 0.0.0.0:PORT` needs.
    fn resolve(&self) -> Result<SocketAddr> {
        let found =
            (self.host.as_str(), self.port).to_socket_addrs().map_err(|cause| self.failure("find", cause))?;
        found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| self.failure("find", "it has no address"))
    }

    /// A base station's socket.
    pub fn listen(self) -> Result<Socket> {
        let socket =
            UdpSocket::bind(self.resolve()?).and_then(|socket| Socket::new(socket, self.key.clone()));
        socket.map_err(|cause| self.failure("listen on", cause))
    }

    pub fn call(self) -> Result<Line> {
        if self.port == 0 {
            return Err(Error::setting(
                self.flag,
                "port 0 is no base station's; give the port that rx printed",
            ));
        }
        let base = self.resolve()?;
        let own: IpAddr = match base.ip() {
            IpAddr::V4(ip) => {
                if ip.is_loopback() { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED }.into()
            }
            IpAddr::V6(ip) => {
                if ip.is_loopback() { Ipv6Addr::LOCALHOST } else { Ipv6Addr::UNSPECIFIED }.into()
            }
        };
        let socket = UdpSocket::bind((own, 0)).and_then(|socket| Socket::new(socket, self.key.clone()));
        Ok(Line { socket: socket.map_err(|cause| self.failure("open a socket for", cause))?, base })
    }
}

/// A terminal's socket, and where its base station is. The socket is not connected, since a host with
/// several addresses may answer from another one.
pub struct Line {
    pub(super) socket: Socket,
    pub(super) base: SocketAddr,
}

pub struct Socket {
    socket: UdpSocket,
    pub address: SocketAddr,
    key: Key,
    /// The start of the present second, and how many datagrams have been read in it.
    second: (Instant, usize),
    last_warning: Option<Instant>,
}

impl Socket {
    fn new(socket: UdpSocket, key: Key) -> std::io::Result<Self> {
        socket.set_nonblocking(true)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            key,
            second: (Instant::now(), 0),
            last_warning: None,
        })
    }

    /// A datagram that cannot be sent is lost like any other.
    pub fn send(&self, to: SocketAddr, envelope: &Envelope) {
        if let Err(cause) = self.socket.send_to(&self.key.seal(envelope), to) {
            tracing::debug!("a message to {to} was not sent: {cause}");
        }
    }

    /// The authentic messages that have arrived. Others get no answer.
    pub fn receive(&mut self) -> Vec<(SocketAddr, Envelope)> {
        if self.second.0.elapsed() >= Duration::from_secs(1) {
            self.second = (Instant::now(), 0);
        }
        let (mut messages, mut datagram) = (Vec::new(), [0; MAX_DATAGRAM_BYTES + 1]);
        for _ in 0..MAX_BURST.min(MAX_DATAGRAMS_PER_SECOND - self.second.1) {
            match self.socket.recv_from(&mut datagram) {
                Ok((len, from)) => match self.key.open(&datagram[..len]) {
                    Ok(envelope) => messages.push((from, envelope)),
                    Err(rejection) => self.warn(from, rejection),
                },
                Err(cause) if cause.kind() == ErrorKind::WouldBlock => break,
                // Some systems tell here of an earlier datagram that did not arrive.
                Err(cause) => tracing::debug!("while reading control messages: {cause}"),
            }
            self.second.1 += 1;
        }
        messages
    }

    fn warn(&mut self, from: SocketAddr, rejection: Rejection) {
        if self.last_warning.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            self.last_warning = Some(Instant::now());
            tracing::warn!("dropped a datagram from {from}: {rejection}");
        }
    }
}

/// From the operating system, for the numbers of sessions and nonces.
pub fn random_seed() -> Result<u64> {
    getrandom::u64().map_err(|cause| Error::Run(format!("the system gives no random numbers: {cause}")))
}
