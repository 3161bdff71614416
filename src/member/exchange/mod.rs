//! The work of helpers and newcomers in the repair of one segment.
//!
//! The repair layer calls [`choose`] and [`run`]. A shard server calls [`help`] as a helper and
//! [`rebuild`] as a newcomer, with [`Links`] of its own. The paper's scheme is in `cooperative`.

mod aligned;
mod baselines;
mod buffer;
mod cooperative;
mod decoder;
mod download;
mod helper;
mod links;
mod local;
mod message;
mod newcomer;
mod plan;
mod port;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::thread;

use super::{Address, Error, Member};
use crate::code::{Aligned, BLOCK, ShardIndex};
pub use helper::help;
pub use links::Links;
use local::LocalLinks;
pub use message::{MAX_MESSAGE, Request};
use newcomer::Newcomer;
pub use plan::{Failure, Outcome, Plan, Strategy};

/// The member behind each shard index of a plan; `None` where a shard takes no part.
pub type Seats = [Option<Arc<dyn Member>>];

/// The strategy that can really run for the plan's helpers and newcomers. `None` is `auto`.
pub fn choose(wanted: Option<Strategy>, plan: &Plan, members: &Seats) -> Strategy {
    let (code, lost) = (plan.coding.layout.code(), plan.lost());
    let aligned = Aligned::new(code, &plan.helpers, &lost);
    let aligned = aligned.filter(|_| plan.coding.layout.rows() >= code.period());
    // Aligned repair reads more from disks to send less, so it pays only in front of a network.
    let pays = |aligned: &Aligned| {
        let is_server = |&shard| {
            seat(members, shard)
                .is_ok_and(|member| matches!(member.address(), Address::Server { .. }))
        };
        aligned.bytes_per_row() < (code.data() + lost.len() - 1) * BLOCK
            && plan.helpers.iter().chain(&lost).all(is_server)
    };
    match (wanted, aligned) {
        (None, Some(aligned)) if pays(&aligned) => Strategy::Aligned,
        (None, _) | (Some(Strategy::Aligned), None) => Strategy::Cooperative,
        (Some(strategy), _) => strategy,
    }
}

/// Runs each newcomer on a thread of its own, and returns their outcomes in the plan's order.
pub fn run(plan: &Plan, members: &Seats) -> Vec<Outcome> {
    thread::scope(|scope| {
        let start = |(me, links): (ShardIndex, LocalLinks<'_>)| match seat(members, me) {
            Ok(member) => rebuild(plan, me, member, &links),
            Err(error) => Outcome::failed(Failure::Newcomer(me, error)),
        };
        let mesh = LocalLinks::mesh(plan, members).into_iter();
        let workers: Vec<_> = mesh.map(|links| scope.spawn(move || start(links))).collect();
        workers.into_iter().map(|worker| worker.join().expect("a newcomer panicked")).collect()
    })
}

/// The whole work of newcomer `me`, which stores its shard on `member`. The plan need not be
/// trusted. Drop `links` afterwards: that is how the other newcomers learn that this one has gone.
pub fn rebuild(plan: &Plan, me: ShardIndex, member: &dyn Member, links: &dyn Links) -> Outcome {
    let mut newcomer = match Newcomer::new(plan, me, member, links) {
        Ok(newcomer) => newcomer,
        Err(error) => return Outcome::failed(Failure::Newcomer(me, error)),
    };
    let rows = 0..plan.coding.layout.rows();
    let result = match plan.strategy {
        Strategy::Cooperative => cooperative::rebuild(&mut newcomer, rows),
        Strategy::Aligned => aligned::rebuild(&mut newcomer, rows),
        Strategy::Forward => baselines::forward(&mut newcomer, rows),
        Strategy::Individual => baselines::individual(&mut newcomer, rows),
    };
    newcomer.finish(result)
}

fn seat(members: &Seats, shard: ShardIndex) -> Result<&dyn Member, Error> {
    let member = members.get(shard.get()).and_then(Option::as_deref);
    member.ok_or_else(|| Error::Refused(format!("the plan gives shard {shard} no member")))
}
