//! A link from a loopback port to the server's socket, which can go wrong on any request.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

#[derive(Clone, Copy)]
pub enum Fault {
    None,
    /// Answers with this status, on a page that quotes the request as real stores do.
    Status(u16),
    /// Answers with this status and this code.
    Code(u16, &'static str),
    /// Closes the connection before the server sees the request.
    LoseRequest,
    LoseAnswer,
    /// Closes the connection halfway through the answer.
    CutAnswer,
    /// Says nothing until the client gives up.
    Hang,
    /// Dates the answer this much later.
    Later(Duration),
    /// Reports a failed condition as a success.
    IgnoreConditions,
    /// Fails an `If-Match` that has quotes, as Ceph's gateway does.
    BareTags,
    /// The same, and reports success for one that has none and fails.
    IgnoreBareTags,
}

#[derive(Clone)]
pub enum Upstream {
    Socket(PathBuf),
    /// On loopback.
    Port(u16),
}

type Rule = Arc<dyn Fn(&str) -> Fault + Send + Sync>;

struct Shared {
    rule: Mutex<Rule>,
    requests: Mutex<Vec<String>>,
}

pub struct Proxy {
    address: SocketAddr,
    shared: Arc<Shared>,
}

impl Proxy {
    pub fn to(upstream: Upstream) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            rule: Mutex::new(Arc::new(|_| Fault::None)),
            requests: Mutex::default(),
        });
        let (address, weak) = (listener.local_addr().unwrap(), Arc::downgrade(&shared));
        thread::spawn(move || {
            while let (Ok((client, _)), Some(shared)) = (listener.accept(), weak.upgrade()) {
                let upstream = upstream.clone();
                // An error closes the connection, and the client reports that.
                thread::spawn(move || relay(client, &upstream, &shared));
            }
        });
        Self { address, shared }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// `rule` gets each request's first line. The request waits for as long as `rule` runs.
    pub fn set(&self, rule: impl Fn(&str) -> Fault + Send + Sync + 'static) {
        *self.shared.rule.lock() = Arc::new(rule);
    }

    /// The first line of each request since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.shared.requests.lock())
    }
}

fn relay(mut client: TcpStream, upstream: &Upstream, shared: &Shared) -> io::Result<()> {
    let mut reader = BufReader::new(&client);
    let head = read_head(&mut reader)?;
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    shared.requests.lock().push(head[0].clone());
    let rule = shared.rule.lock().clone();
    let fault = rule(&head[0]);
    let refusal = match fault {
        Fault::LoseRequest => return Ok(()),
        Fault::Hang => return client.read(&mut [0]).map(drop),
        Fault::Status(status) => Some((status, "Injected")),
        Fault::Code(status, code) => Some((status, code)),
        Fault::BareTags | Fault::IgnoreBareTags => {
            let is_quoted = head.iter().any(|line| line.starts_with("if-match: \""));
            is_quoted.then_some((412, "PreconditionFailed"))
        }
        _ => None,
    };
    if let Some((status, code)) = refusal {
        let page = format!("<Error><Code>{code}</Code><Request>{head:?}</Request></Error>");
        return send(&mut client, &[format!("HTTP/1.1 {status} Fault")], page.as_bytes());
    }

    let (mut head, mut body) = match upstream {
        Upstream::Socket(path) => exchange(UnixStream::connect(path)?, &head, &body)?,
        Upstream::Port(port) => exchange(TcpStream::connect(("127.0.0.1", *port))?, &head, &body)?,
    };
    match fault {
        Fault::LoseAnswer => return Ok(()),
        Fault::CutAnswer => body.truncate(body.len() / 2),
        Fault::Later(time) => {
            head.retain(|line| !line.to_ascii_lowercase().starts_with("date:"));
            head.push(format!("Date: {}", httpdate::fmt_http_date(SystemTime::now() + time)));
        }
        Fault::IgnoreConditions | Fault::IgnoreBareTags if head[0].contains(" 412 ") => {
            (head, body) = (vec!["HTTP/1.1 200 OK".into(), "ETag: \"1\"".into()], Vec::new());
        }
        _ => {}
    }
    send(&mut client, &head, &body)
}

fn exchange(
    mut server: impl Read + Write,
    head: &[String],
    body: &[u8],
) -> io::Result<(Vec<String>, Vec<u8>)> {
    send(&mut server, head, body)?;
    let mut reader = BufReader::new(server);
    let (head, mut body) = (read_head(&mut reader)?, Vec::new());
    reader.read_to_end(&mut body).map(|_| (head, body))
}

fn read_head(reader: &mut impl BufRead) -> io::Result<Vec<String>> {
    let lines = reader.lines().take_while(|line| !line.as_ref().is_ok_and(String::is_empty));
    let head = lines.collect::<io::Result<Vec<_>>>()?;
    if head.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(head) }
}

fn send(peer: &mut impl Write, head: &[String], body: &[u8]) -> io::Result<()> {
    peer.write_all(&[head.join("\r\n").as_bytes(), b"\r\nConnection: close\r\n\r\n", body].concat())
}
