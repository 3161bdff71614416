//! Just enough HTTP/1 to be scraped: one page, and one bounded request on each connection.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

/// Connections that are served at once. Others wait in the kernel's queue.
const WORKERS: usize = 4;
const MAX_REQUEST: usize = 8 << 10;
/// For the whole of a request, and again for the whole of its answer.
const PATIENCE: Duration = Duration::from_secs(3);

pub struct Page<F> {
    pub path: &'static str,
    pub content_type: &'static str,
    pub render: F,
}

impl<F: Fn() -> String + Send + Sync + 'static> Page<F> {
    /// Serves the page until the process ends.
    pub fn serve(self, listener: TcpListener) -> io::Result<()> {
        let shared = Arc::new((self, listener));
        for _ in 0..WORKERS {
            let shared = shared.clone();
            thread::Builder::new().name("http".into()).spawn(move || shared.0.accept(&shared.1))?;
        }
        Ok(())
    }

    fn accept(&self, listener: &TcpListener) {
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(|stream| self.answer(&stream)) {
                log::debug!("a request for {} has failed: {error}", self.path);
                // Out of descriptors, `accept` would fail again at once.
                thread::sleep(Duration::from_millis(10));
            }
        }
    }

    fn answer(&self, stream: &TcpStream) -> io::Result<()> {
        let head = read_head(stream)?;
        let mut words = head.as_deref().unwrap_or_default().split_ascii_whitespace();
        let method = words.next();
        let path = words.next().and_then(|target| target.split('?').next());
        let refusal = |status| (status, "text/plain", format!("{status}: GET {}\n", self.path));
        let (status, content_type, body) = match method {
            _ if head.is_none() => refusal("431 Request Header Fields Too Large"),
            Some("GET" | "HEAD") if path == Some(self.path) => {
                ("200 OK", self.content_type, (self.render)())
            }
            Some("GET" | "HEAD") => refusal("404 Not Found"),
            _ => refusal("400 Bad Request"),
        };
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {}\r\n\
             Connection: close\r\n\r\n{}",
            body.len(),
            if method == Some("HEAD") { "" } else { &body }
        );
        write_all(stream, response.as_bytes())
    }
}

/// Everything up to the first empty line, or `None` if that is too long.
fn read_head(mut stream: &TcpStream) -> io::Result<Option<String>> {
    let (started, mut buffer, mut filled) = (Instant::now(), [0; MAX_REQUEST], 0);
    while filled < MAX_REQUEST {
        stream.set_read_timeout(Some(time_left(started)?))?;
        match stream.read(&mut buffer[filled..])? {
            0 => return Err(ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }
        let head = String::from_utf8_lossy(&buffer[..filled]);
        if head.contains("\n\r\n") || head.contains("\n\n") {
            return Ok(Some(head.into()));
        }
    }
    Ok(None)
}

fn write_all(mut stream: &TcpStream, mut bytes: &[u8]) -> io::Result<()> {
    let started = Instant::now();
    while !bytes.is_empty() {
        stream.set_write_timeout(Some(time_left(started)?))?;
        bytes = &bytes[stream.write(bytes)?..];
    }
    Ok(())
}

fn time_left(started: Instant) -> io::Result<Duration> {
    PATIENCE.checked_sub(started.elapsed()).ok_or(ErrorKind::TimedOut.into())
}
