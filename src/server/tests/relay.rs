//! A link that tests can count, slow down, freeze and cut.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::sleep;

use crate::member::runtime;

const TICK: Duration = Duration::from_millis(20);

pub struct Relay {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    task: JoinHandle<()>,
}

pub struct State {
    pub target: SocketAddr,
    /// Bytes in both directions, for each connection in the order of their coming.
    pub carried: Vec<u64>,
    /// Bytes a second in each direction. At zero, not even a close gets through.
    pub rate: Option<u64>,
    /// The rate falls to zero once this much has been carried.
    pub freeze_after: u64,
    /// Later connections are turned away.
    pub most_connections: usize,
}

impl Relay {
    pub fn to(target: SocketAddr) -> Self {
        let listener = runtime::block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let state = State {
            target,
            carried: vec![],
            rate: None,
            freeze_after: u64::MAX,
            most_connections: usize::MAX,
        };
        let (address, state) = (listener.local_addr().unwrap(), Arc::new(Mutex::new(state)));
        Self { address, state: state.clone(), task: runtime::get().spawn(accept(listener, state)) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn accept(listener: TcpListener, state: Arc<Mutex<State>>) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        let (state, number, target) = {
            let mut locked = state.lock();
            if locked.carried.len() >= locked.most_connections {
                continue;
            }
            locked.carried.push(0);
            (state.clone(), locked.carried.len() - 1, locked.target)
        };
        connections.spawn(async move {
            let mut far = TcpStream::connect(target).await?;
            near.set_nodelay(true).and(far.set_nodelay(true))?;
            let ((near_in, near_out), (far_in, far_out)) = (near.split(), far.split());
            tokio::select! {
                ended = carry(near_in, far_out, &state, number) => ended,
                ended = carry(far_in, near_out, &state, number) => ended,
            }
        });
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    state: &Mutex<State>,
    number: usize,
) -> std::io::Result<()> {
    let rate = || {
        let state = state.lock();
        if state.carried.iter().sum::<u64>() >= state.freeze_after { Some(0) } else { state.rate }
    };
    let mut buffer = vec![0; 64 << 10];
    loop {
        let read = from.read(&mut buffer).await;
        while rate() == Some(0) {
            sleep(TICK).await;
        }
        let mut rest = &buffer[..read?];
        if rest.is_empty() {
            return Ok(());
        }
        while !rest.is_empty() {
            let allowed = rate().map(|rate| (rate as f64 * TICK.as_secs_f64()) as usize);
            let now = rest.split_off(..rest.len().min(allowed.unwrap_or(usize::MAX))).unwrap();
            state.lock().carried[number] += now.len() as u64;
            to.write_all(now).await?;
            if allowed.is_some() {
                sleep(TICK).await;
            }
        }
    }
}
