//! Repairs among servers, each behind a relay that counts its traffic.

use super::relay::Relay;
use super::*;
use crate::code::{BLOCK, Code, ShardIndex};
use crate::exchange::Strategy::{Aligned, Cooperative, Forward, Individual};
use crate::exchange::{Failure, Plan, Strategy, choose, run};
use crate::member::contract::{IDENTITY, claimed, label, noise};
use crate::member::shard::{Coding, Digest, FRAME, HEADER, Layout};
use crate::member::{Access, Directory, Error, SegmentId, SegmentKey};

const ROWS: usize = 1024;

struct Cluster {
    members: Vec<Option<Arc<dyn Member>>>,
    relays: Vec<Relay>,
    hosts: Vec<Host>,
    coding: Coding,
    shards: Vec<Vec<u8>>,
}

impl Cluster {
    fn new(k: usize, m: usize) -> Self {
        let code = Code::new(k, m).unwrap();
        let key = SegmentKey { id: SegmentId(1), edition: 1 };
        let coding =
            Coding { volume: IDENTITY.volume, key, layout: Layout::new(code, ROWS * k * BLOCK) };
        let mut shards: Vec<_> = code
            .indexes()
            .map(|j| [coding.shard(j).header(), noise(j.0.into(), ROWS * FRAME)].concat())
            .collect();
        for row in 0..ROWS {
            let mut frames: Vec<_> = shards
                .iter_mut()
                .map(|shard| &mut shard[HEADER + row * FRAME..][..FRAME])
                .collect();
            let (data, parity) = frames.split_at_mut(k);
            let data: Vec<_> = data.iter().map(|frame| &frame[..BLOCK]).collect();
            code.encoder().solve(
                row as u64,
                &data,
                &mut parity.iter_mut().map(|frame| &mut frame[..BLOCK]).collect::<Vec<_>>(),
            );
            code.indexes()
                .zip(frames)
                .for_each(|(j, frame)| coding.shard(j).stamp(row as u64, frame));
        }
        let hosts: Vec<_> = code.indexes().map(|_| Host::vacant()).collect();
        let relays: Vec<_> = hosts.iter().map(|host| Relay::to(host.server.address())).collect();
        let member = |j: ShardIndex| {
            let member = client(relays[j.get()].address);
            member.format(&label(1), &member.probe().unwrap().site.home, None).unwrap();
            member.put(coding.shard(j).name(), &shards[j.get()]).unwrap();
            Some(member)
        };
        Self { members: code.indexes().map(member).collect(), relays, hosts, coding, shards }
    }

    fn file(&self, j: ShardIndex) -> PathBuf {
        self.hosts[j.get()]
            .directory()
            .join(IDENTITY.folder())
            .join(self.coding.shard(j).name().to_string())
    }

    /// Deletes the `lost` shards, plans their repair, and starts counting.
    fn lose(&self, lost: &[u8], wanted: Option<Strategy>) -> Plan {
        let mut plan =
            Plan { coding: self.coding, strategy: Cooperative, helpers: vec![], newcomers: vec![] };
        for j in self.coding.layout.code().indexes() {
            self.relays[j.get()].state().carried.fill(0);
            if lost.contains(&j.0) {
                fs::remove_file(self.file(j)).ok();
                let mut digest = Digest::default();
                digest.add(&self.shards[j.get()][HEADER..]);
                plan.newcomers.push((j, digest));
            } else {
                plan.helpers.push(j);
            }
        }
        Plan { strategy: choose(wanted, &plan, &self.members), ..plan }
    }

    /// Repairs, and returns the shard sizes that moved between servers, and to or from the mount.
    fn repair(&self, plan: &Plan) -> (f64, f64) {
        assert_eq!(self.failures(plan), vec![None; plan.newcomers.len()]);
        assert!(
            plan.lost()
                .into_iter()
                .all(|j| fs::read(self.file(j)).unwrap() == self.shards[j.get()])
        );
        let sizes = |bytes: u64| bytes as f64 / (ROWS * BLOCK) as f64;
        // The mount was the first to connect to each.
        let mount: u64 = self.relays.iter().map(|relay| relay.state().carried[0]).sum();
        let all: u64 =
            self.relays.iter().map(|relay| relay.state().carried.iter().sum::<u64>()).sum();
        (sizes(all - mount), sizes(mount))
    }

    fn failures(&self, plan: &Plan) -> Vec<Option<Failure>> {
        run(plan, &self.members).into_iter().map(|outcome| outcome.failure).collect()
    }

    /// Puts a directory member in the place of a server.
    fn make_local(&mut self, j: usize) {
        self.members[j] = None;
        let directory = Directory::new(&self.hosts[j].directory());
        directory.attach(IDENTITY, Access::Write).unwrap();
        self.members[j] = Some(Arc::new(directory));
    }
}

fn near(measured: f64, expected: f64) -> bool {
    (expected..expected * 1.01 + 0.01).contains(&measured)
}

#[test]
fn servers_move_what_the_theory_says_and_the_mount_next_to_nothing() {
    let cluster = Cluster::new(4, 3);
    for (lost, wanted, strategy, sizes) in [
        (&[2][..], None, Aligned, 2.5),
        (&[0, 5], None, Aligned, 4.0),
        (&[1, 3, 6], None, Cooperative, 6.0),
        (&[0, 5], Some(Cooperative), Cooperative, 5.0),
        (&[1, 3, 6], Some(Forward), Forward, 6.0),
        (&[0, 5], Some(Individual), Individual, 8.0),
    ] {
        let plan = cluster.lose(lost, wanted);
        let (servers, mount) = cluster.repair(&plan);
        assert_eq!(plan.strategy, strategy);
        assert!(
            near(servers, sizes) && mount < 0.01,
            "{strategy:?} of {lost:?}: {servers} and {mount}"
        );
    }
}

#[test]
fn the_mount_acts_only_where_servers_cannot() {
    let mut cluster = Cluster::new(2, 2);
    cluster.make_local(3);
    let (servers, mount) = cluster.repair(&cluster.lose(&[0], None));
    assert!(near(servers, 2.0) && mount < 0.01, "two helpers are servers: {servers} and {mount}");
    let (servers, mount) = cluster.repair(&cluster.lose(&[3], None));
    assert!(
        servers < 0.01 && near(mount, 2.0),
        "the newcomer is a directory: {servers} and {mount}"
    );
}

#[test]
fn the_mount_acts_for_servers_that_cannot_reach_each_other() {
    let cluster = Cluster::new(2, 2);
    cluster.relays.iter().for_each(|relay| relay.state().most_connections = 1);
    let (servers, mount) = cluster.repair(&cluster.lose(&[0, 1], None));
    assert!(servers == 0.0 && near(mount, 4.0), "{servers} and {mount}");
}

#[test]
fn a_server_that_hangs_in_a_repair_is_named_and_the_next_plan_succeeds() {
    for hung in [0, 1] {
        let cluster = Cluster::new(2, 3);
        let mut plan = cluster.lose(&[1, 2], None);
        cluster.relays[hung].state().freeze_after = 200_000;
        let failures = cluster.failures(&plan);
        let names_it = |failure: &Option<Failure>| matches!(failure, Some(Failure::Helper(j, Error::Unreachable(_)) | Failure::Newcomer(j, Error::Unreachable(_))) if j.get() == hung);
        assert!(failures.iter().any(names_it), "{failures:?}");
        assert!(
            failures
                .iter()
                .all(|failure| names_it(failure) || *failure == Some(Failure::Abandoned)),
            "{failures:?}"
        );

        plan.helpers.retain(|j| j.get() != hung);
        plan.newcomers.retain(|(j, _)| j.get() != hung);
        cluster.repair(&Plan { strategy: choose(None, &plan, &cluster.members), ..plan });
    }
}

#[test]
fn a_damaged_helper_is_named_and_a_wrong_result_is_not_stored() {
    let cluster = Cluster::new(2, 2);
    let mut plan = cluster.lose(&[0], None);
    plan.newcomers[0].1 = Digest::default();
    assert_eq!(cluster.failures(&plan), [Some(Failure::WrongDigest)]);
    fs::write(cluster.file(ShardIndex(2)), noise(0, cluster.shards[2].len())).unwrap();
    let failures = cluster.failures(&cluster.lose(&[0], None));
    assert!(
        matches!(failures[..], [Some(Failure::Helper(ShardIndex(2), Error::Damaged(_)))]),
        "{failures:?}"
    );
    assert!(!cluster.file(ShardIndex(0)).exists());
}

#[test]
fn a_superseded_mount_cannot_order_a_repair() {
    let mut cluster = Cluster::new(2, 2);
    let plan = cluster.lose(&[0, 1], None);
    let host = cluster.hosts.remove(0).restart();
    cluster.relays[0].state().target = host.server.address();
    let _successor = claimed(&host, 2);
    cluster.hosts.insert(0, host);
    eventually(|| cluster.members[0].as_ref().unwrap().probe().is_ok());
    assert_eq!(
        cluster.failures(&plan),
        [Some(Failure::Newcomer(ShardIndex(0), Error::Fenced)), Some(Failure::Abandoned)]
    );
    assert!(!cluster.file(ShardIndex(0)).exists());
}
