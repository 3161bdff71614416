//! Finds a server that is far slower than its fellows.
//!
//! A ping queues behind whatever the connection has yet to carry. So a link that is slow only
//! shows once it holds something up, and where all links are slow none stands out.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use tokio::time::timeout;

use super::limits::{LAG, LAG_OF_OTHERS};
use super::wire::Empty;
use super::{Link, Remote};
use crate::member::Error;
use crate::member::runtime::block_on;

/// The position of the one server that is alive and lags while all the others are prompt.
pub fn laggard(servers: &[&Remote]) -> Option<usize> {
    if servers.len() < 2 {
        return None;
    }
    let links: Vec<_> =
        servers.iter().map(|server| server.dialer.current().ok()).collect::<Option<_>>()?;
    block_on(async {
        let lags = join_all(links.iter().map(|link| lag(link))).await;
        let late: Vec<_> = (0..lags.len()).filter(|&at| lags[at] > LAG_OF_OTHERS).collect();
        match late[..] {
            [at] if lags[at] >= LAG && links[at].still_beats().await => Some(at),
            _ => None,
        }
    })
}

/// How long a ping takes, up to [`LAG`]. A link that fails is for the next probe to report.
async fn lag(link: &Link) -> Duration {
    let sent = Instant::now();
    timeout(LAG, link.wait(link.client().ping(Empty {}))).await.ok();
    sent.elapsed()
}

impl Remote {
    /// Fails the calls that wait for this server, and leaves it alone for a while. Returns why.
    pub fn shun(&self) -> Error {
        let why =
            format!("it is too slow, {} s behind the other servers; check its link", LAG.as_secs());
        self.dialer.current().map_or_else(|ended| ended, |link| link.shun(why))
    }
}
