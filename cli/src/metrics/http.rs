//! A minimal HTTP server for metrics: one GET per connection, in bounded time and memory.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use crate::os::acceptor::Acceptor;

pub(super) const OK: &str = "200 OK";
pub(super) const NOT_FOUND: &str = "404 Not Found";
pub(super) const UNAVAILABLE: &str = "503 Service Unavailable";

/// A connection beyond this number closes the oldest one, so idle clients cannot lock a scraper
/// out.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    pub(super) fn text(status: &'static str, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    pub(super) fn metrics(body: String) -> Self {
        Self { status: OK, content_type: "text/plain; version=0.0.4; charset=utf-8", body }
    }
}

/// Starts a thread that serves `listener`. `respond` is called with the path of each request.
pub(super) fn serve(
    listener: TcpListener,
    respond: impl Fn(&str) -> Response + Send + Sync + 'static,
) -> io::Result<Acceptor> {
    let respond = Arc::new(respond);
    let mut open = VecDeque::<Weak<TcpStream>>::new();
    Acceptor::start("metrics", listener, move |listener| {
        let accepted = listener.accept();
        open.retain(|stream| stream.strong_count() > 0);
        while open.len() >= MAX_CONNECTIONS {
            if let Some(oldest) = open.front().and_then(Weak::upgrade) {
                _ = oldest.shutdown(Shutdown::Both);
            }
            thread::sleep(Duration::from_millis(1));
            open.retain(|stream| stream.strong_count() > 0);
        }
        let stream = Arc::new(accepted?.0);
        open.push_back(Arc::downgrade(&stream));
        let respond = respond.clone();
        thread::Builder::new().spawn(move || answer(&stream, &*respond)).map(drop)
    })
}

fn answer(mut stream: &TcpStream, respond: &dyn Fn(&str) -> Response) -> io::Result<()> {
    let began = Instant::now();
    let mut buffer = [0; MAX_REQUEST_BYTES];
    let mut filled = 0;
    let (response, wants_body) = loop {
        // A timeout of zero is an error, which closes the connection once its time is up.
        stream.set_read_timeout(Some(TIMEOUT.saturating_sub(began.elapsed())))?;
        let count = stream.read(&mut buffer[filled..])?;
        filled += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match (request.parse(&buffer[..filled]), request.method, request.path) {
            (Ok(httparse::Status::Partial), ..) if count > 0 => {}
            (Ok(httparse::Status::Complete(_)), Some(method @ ("GET" | "HEAD")), Some(path)) => {
                break (respond(path.split('?').next().unwrap_or(path)), method == "GET");
            }
            _ => {
                break (
                    Response::text("400 Bad Request", "expected a GET request of at most 8 KiB"),
                    true,
                );
            }
        }
    };
    let Response { status, content_type, body } = response;
    let length = body.len();
    let body = if wants_body { &body } else { "" };
    let head =
        format!("Content-Type: {content_type}\r\nContent-Length: {length}\r\nConnection: close");
    stream.set_write_timeout(Some(TIMEOUT))?;
    stream.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{body}").as_bytes())
}
