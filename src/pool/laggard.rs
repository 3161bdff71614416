//! Goes around a shard server that holds up all the others, if the volume can spare it.

use super::{Pool, Seat, State};
use crate::member::remote;

impl Pool {
    /// The server is then offline for a while, and catches up when it returns.
    pub fn shun_laggard(&self) {
        let seats = self.seats();
        let (seats, servers): (Vec<_>, Vec<_>) = seats
            .iter()
            .filter_map(|seat| Some((seat, seat.member.as_ref()?.as_server()?)))
            .unzip();
        if let Some(at) = remote::laggard(&servers).filter(|&at| self.can_spare(seats[at])) {
            self.write_failed(seats[at], servers[at].shun());
        }
    }

    /// Speed is worth the first of a segment's spare shards, and never a second.
    fn can_spare(&self, seat: &Seat) -> bool {
        let reach = self.reach();
        self.seats().iter().all(|other| other.id == seat.id || other.state() == State::Online)
            && self.catalog.all().iter().all(|segment| {
                reach.lacking(segment).iter().all(|index| segment.member(index) == seat.id)
            })
    }
}
