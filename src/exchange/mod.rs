//! The work of helpers and newcomers in the repair of one segment.
//!
//! The repair layer calls [`choose`] and [`run`]. A shard server calls [`help`] as a helper and
//! [`rebuild`] as a newcomer, with [`Links`] of its own. The paper's scheme is in `cooperative`.

mod aligned;
mod baselines;
mod cooperative;
mod decoder;
mod delegate;
mod download;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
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

use crate::code::{Aligned, BLOCK, ShardIndex};
use crate::member::remote::limits::MESSAGE;
use crate::member::{Error, Member};
pub use helper::help;
pub use links::Links;
use local::LocalLinks;
pub use message::{MAX_MESSAGE, Request};
use newcomer::Newcomer;
pub use plan::{Failure, Outcome, Plan, Strategy};

const _: () = assert!(MAX_MESSAGE + 1024 <= MESSAGE, "a server must take every message");

/// The member behind each shard index of a plan; `None` where a shard takes no part.
pub type Participants = [Option<Arc<dyn Member>>];

/// The strategy that can really run for the plan's helpers and newcomers. `None` is `auto`.
pub fn choose(wanted: Option<Strategy>, plan: &Plan, members: &Participants) -> Strategy {
    let k = plan.coding.layout.code().data();
    let moves_less =
        |aligned: Aligned| aligned.bytes_per_row() < (k + plan.newcomers.len() - 1) * BLOCK;
    // Aligned repair reads more from disks to send less, so it pays only in front of a network.
    let pays = || {
        delegate::among_servers(plan, members).and_then(|plan| align(&plan)).is_some_and(moves_less)
    };
    match wanted {
        None if pays() => Strategy::Aligned,
        Some(Strategy::Aligned) if align(plan).is_none() => Strategy::Cooperative,
        wanted => wanted.unwrap_or(Strategy::Cooperative),
    }
}

/// Returns the newcomers' outcomes in the plan's order. Shard servers carry out the plan among
/// themselves where they can; otherwise this process acts for the newcomers.
pub fn run(plan: &Plan, members: &Participants) -> Vec<Outcome> {
    let (mut plan, first) = (plan.clone(), first_newcomer(plan, members));
    plan.newcomers.rotate_left(first);
    let mut outcomes = delegate::among_servers(&plan, members)
        .filter(|plan| plan.strategy != Strategy::Aligned || align(plan).is_some())
        .and_then(|plan| delegate::run(&plan, members))
        .unwrap_or_else(|| run_here(&plan, members));
    outcomes.rotate_right(first);
    outcomes
}

/// A forward repair goes through one member, although its shard's index differs by segment.
fn first_newcomer(plan: &Plan, members: &Participants) -> usize {
    let address = |&rank: &usize| {
        participant(members, plan.newcomers[rank].0).ok().map(|member| member.address().to_string())
    };
    match plan.strategy {
        Strategy::Forward => (0..plan.newcomers.len()).min_by_key(address).unwrap_or(0),
        _ => 0,
    }
}

/// Runs each newcomer on a thread of its own.
fn run_here(plan: &Plan, members: &Participants) -> Vec<Outcome> {
    // One pass over each of k shards beats parts of more, since no link between helpers is spared.
    let mut plan = plan.clone();
    if plan.strategy != Strategy::Aligned {
        plan.helpers.truncate(plan.coding.layout.code().data());
    }
    let plan = &plan;
    thread::scope(|scope| {
        let start = |(me, links): (ShardIndex, LocalLinks<'_>)| match participant(members, me) {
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

fn align(plan: &Plan) -> Option<Aligned> {
    let code = plan.coding.layout.code();
    Aligned::new(code, &plan.helpers, &plan.lost())
        .filter(|_| plan.coding.layout.rows() >= code.period())
}

fn participant(members: &Participants, shard: ShardIndex) -> Result<&dyn Member, Error> {
    let member = members.get(shard.get()).and_then(Option::as_deref);
    member.ok_or_else(|| Error::Refused(format!("the plan gives shard {shard} no member")))
}
