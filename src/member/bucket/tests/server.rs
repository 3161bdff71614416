//! One real S3 server for all the tests of a process, and a prefix on it for each of them.

use std::io::{BufRead, BufReader, Read};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use super::proxy::{Proxy, Upstream};
use crate::member::bucket::{Bucket, Settings, Store};
use crate::member::contract::Place;
use crate::member::{Member, Result};

pub const BUCKET: &str = "mendfs";
/// Of the one form that Garage takes.
pub const KEY_ID: &str = "GK000000000000000000000001";
pub const SECRET: &str = "0000000000000000000000000000000000000000000000000000000000000002";

/// Names a port on loopback, where scripts/s3-contract.sh has started another server for the tests.
const OTHER_SERVER: &str = "MENDFS_TEST_S3_PORT";

/// The script stops the server when its standard input closes, which is when this process ends.
static SERVER: LazyLock<std::result::Result<(PathBuf, Child), String>> = LazyLock::new(start);

fn start() -> std::result::Result<(PathBuf, Child), String> {
    let mut script =
        Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/tools/s3-server.sh"));
    script.arg("scratch").env("AWS_ACCESS_KEY_ID", KEY_ID).env("AWS_SECRET_ACCESS_KEY", SECRET);
    let mut child =
        script.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let Some(directory) = BufReader::new(child.stdout.take().unwrap()).lines().next() else {
        let mut complaint = String::new();
        child.stderr.take().unwrap().read_to_string(&mut complaint).unwrap();
        child.wait().unwrap();
        return Err(complaint);
    };
    let directory = PathBuf::from(directory.unwrap());
    let socket = directory.join("s3.sock");
    let proxy = Proxy::to(Upstream::Socket(socket.clone()));
    let store = Store::new(settings(&proxy, BUCKET, SECRET), "ready").unwrap();
    for _ in 0..300 {
        if socket.exists() && store.put("now", "yes".into()).is_ok() {
            return Ok((socket, child));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    let log = std::fs::read_to_string(directory.join("log")).unwrap();
    child.wait().unwrap();
    Err(format!("the S3 server did not start:\n{log}"))
}

fn settings(proxy: &Proxy, bucket: &str, secret: &str) -> Settings {
    let lookup = |name: &str| match name {
        "AWS_ENDPOINT_URL" => Some(proxy.url()),
        "AWS_ACCESS_KEY_ID" => Some(KEY_ID.into()),
        "AWS_SECRET_ACCESS_KEY" => Some(secret.into()),
        _ => None,
    };
    Settings::from_variables(bucket, &lookup).unwrap()
}

/// A prefix, as seen through one link.
pub struct Prefix {
    name: String,
    pub link: Proxy,
}

impl Prefix {
    fn named(name: String) -> Self {
        let upstream = match std::env::var(OTHER_SERVER) {
            Ok(port) => Upstream::Port(port.parse().unwrap()),
            Err(_) => {
                Upstream::Socket(SERVER.as_ref().unwrap_or_else(|it| panic!("{it}")).0.clone())
            }
        };
        Self { name, link: Proxy::to(upstream) }
    }

    /// The same prefix through a link with faults of its own.
    pub fn elsewhere(&self) -> Self {
        Self::named(self.name.clone())
    }

    /// The prefix whose name is this one's with `suffix` added.
    pub fn beside(&self, suffix: &str) -> Self {
        Self::named(format!("{}{suffix}", self.name))
    }

    pub fn open(&self, bucket: &str, secret: &str) -> Result<Bucket> {
        Bucket::with(settings(&self.link, bucket, secret), bucket, &self.name)
    }

    /// Another prefix through this very link, and so in the same bucket as far as a member can tell.
    pub fn open_beside(&self, suffix: &str) -> Bucket {
        let name = format!("{}{suffix}", self.name);
        Bucket::with(settings(&self.link, BUCKET, SECRET), BUCKET, &name).unwrap()
    }

    pub fn store(&self) -> Store {
        self.open(BUCKET, SECRET).unwrap().store.clone()
    }

    pub fn keys(&self) -> Vec<String> {
        self.store().list("").unwrap().into_iter().map(|entry| entry.key).collect()
    }
}

impl Place for Prefix {
    fn vacant() -> Self {
        Self::named(format!("tests/café & co+{:016x}", fastrand::u64(..)))
    }

    fn connect(&self) -> Arc<dyn Member> {
        Arc::new(self.open(BUCKET, SECRET).unwrap())
    }

    fn wipe(&self) {
        self.store().delete(&self.keys()).unwrap();
    }

    fn plant(&self, path: &str, bytes: &[u8]) {
        self.store().put(path, bytes.to_vec().into()).unwrap();
    }
}
