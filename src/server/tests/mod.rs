//! Servers and clients on real loopback sockets.

mod lease;
mod protocol;
mod relay;
mod repair;

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tempfile::TempDir;

use super::Server;
use crate::member::contract::{Place, contract};
use crate::member::remote::{Key, Remote};
use crate::member::{Address, Member};

static KEY: LazyLock<Key> = LazyLock::new(new_key);

fn new_key() -> Key {
    let dir = TempDir::new().unwrap();
    Key::generate(&dir.path().join("key")).unwrap();
    Key::load(&dir.path().join("key")).unwrap()
}

fn address(socket: SocketAddr) -> Address {
    Address::parse(format!("mend://{socket}").as_ref()).unwrap()
}

fn client(socket: SocketAddr) -> Arc<dyn Member> {
    Arc::new(Remote::new(&address(socket), KEY.clone()).unwrap())
}

/// Polls for a state that must come, and fails after far longer than it should take.
fn eventually(mut reached: impl FnMut() -> bool) {
    let pause = || std::thread::sleep(Duration::from_millis(20));
    assert!((0..3000).any(|_| reached() || (pause(), false).1));
}

struct Host {
    server: Server,
    root: TempDir,
}

impl Host {
    fn on(root: TempDir) -> Self {
        Self {
            server: Server::start("127.0.0.1:0", KEY.clone(), &root.path().join("shards")).unwrap(),
            root,
        }
    }

    fn directory(&self) -> PathBuf {
        self.root.path().join("shards")
    }

    /// The new server has another port, which a relay can hide.
    fn restart(self) -> Self {
        drop(self.server);
        Self::on(self.root)
    }
}

impl Place for Host {
    fn vacant() -> Self {
        let host = Self::on(TempDir::new().unwrap());
        fs::create_dir(host.directory()).unwrap();
        host
    }

    fn connect(&self) -> Arc<dyn Member> {
        client(self.server.address())
    }

    fn wipe(&self) {
        fs::remove_dir_all(self.directory()).unwrap();
    }

    fn plant(&self, path: &str, bytes: &[u8]) {
        fs::write(self.directory().join(path), bytes).unwrap();
    }
}

contract!(Host);
