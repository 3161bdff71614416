//! A segment on disk, and the ways in which tests lose and repair its shards.

use std::fs;
use std::path::PathBuf;

use bytes::Bytes;
use tempfile::TempDir;

use crate::code::Code;
use crate::exchange::*;
use crate::member::shard::{Coding, Digest, FRAME, HEADER, Layout};
use crate::member::{Directory, Epoch, Identity, Label, MemberId, SegmentId, SegmentKey, VolumeId};

const VOLUME: VolumeId = VolumeId([7; 16]);

/// One segment of random data, with a directory for each shard.
pub struct Segment {
    root: TempDir,
    pub coding: Coding,
    /// Each as it was first written.
    pub shards: Vec<Vec<u8>>,
    pub members: Vec<Option<Arc<dyn Member>>>,
}

impl Segment {
    pub fn new(k: usize, m: usize, rows: usize) -> Self {
        let code = Code::new(k, m).unwrap();
        let key = SegmentKey { id: SegmentId(1), edition: 2 };
        let coding = Coding { volume: VOLUME, key, layout: Layout::new(code, rows * k * BLOCK) };
        let identities: Vec<_> = code.indexes().map(|j| coding.shard(j)).collect();
        let mut shards: Vec<_> = identities.iter().map(|shard| shard.header()).collect();
        let mut rng = fastrand::Rng::with_seed(rows as u64);
        for row in 0..rows as u64 {
            let mut frames = vec![[0; FRAME]; k + m];
            let (data, parity) = frames.split_at_mut(k);
            data.iter_mut().for_each(|frame| rng.fill(frame));
            let data: Vec<_> = data.iter().map(|frame| &frame[..BLOCK]).collect();
            let mut parity: Vec<_> = parity.iter_mut().map(|frame| &mut frame[..BLOCK]).collect();
            code.encoder().solve(row, &data, &mut parity);
            for (j, frame) in frames.iter_mut().enumerate() {
                identities[j].stamp(row, frame);
                shards[j].extend_from_slice(frame);
            }
        }
        let mut segment = Self { root: TempDir::new().unwrap(), coding, shards, members: vec![] };
        for j in code.indexes() {
            let member = Directory::new(&segment.root.path().join(j.to_string()));
            let label = Label {
                identity: identity(j.0),
                epoch: Epoch(1),
                holder: "test".into(),
                subfolders: false,
            };
            member.format(&label, &member.probe().unwrap().site.home, None).unwrap();
            segment.members.push(Some(Arc::new(member)));
        }
        segment
    }

    pub fn folder(&self, j: u8) -> PathBuf {
        self.root.path().join(j.to_string()).join(identity(j).folder())
    }

    fn file(&self, j: u8) -> PathBuf {
        self.folder(j).join(self.coding.shard(ShardIndex(j)).name().to_string())
    }

    pub fn set(&self, j: u8, bytes: Option<&[u8]>) {
        let member = participant(&self.members, ShardIndex(j)).unwrap();
        let name = self.coding.shard(ShardIndex(j)).name();
        match bytes {
            Some(bytes) if fs::read(self.file(j)).is_ok_and(|held| held == bytes) => {}
            Some(bytes) => member.put(name, bytes).unwrap(),
            None => member.delete(name).unwrap(),
        }
    }

    /// Leaves all shards on disk but the `lost` ones, and plans their repair.
    pub fn lose(&self, lost: &[u8], strategy: Strategy) -> Plan {
        let mut plan = Plan { coding: self.coding, strategy, helpers: vec![], newcomers: vec![] };
        for (j, bytes) in self.coding.layout.code().indexes().zip(&self.shards) {
            self.set(j.0, (!lost.contains(&j.0)).then_some(bytes));
            if lost.contains(&j.0) {
                let mut digest = Digest::default();
                digest.add(&bytes[HEADER..]);
                plan.newcomers.push((j, digest));
            } else {
                plan.helpers.push(j);
            }
        }
        plan
    }

    pub fn is_rebuilt(&self, j: u8) -> bool {
        fs::read(self.file(j)).is_ok_and(|bytes| bytes == self.shards[usize::from(j)])
    }

    pub fn holds_only_its_label(&self, j: u8) -> bool {
        let mut names = fs::read_dir(self.folder(j)).unwrap().map(|it| it.unwrap().file_name());
        names.all(|name| name == Label::FILE || name == "lock")
    }

    /// Repairs, checks the result, and returns what each newcomer received, in shard sizes.
    pub fn repair(&self, lost: &[u8], strategy: Strategy) -> Vec<f64> {
        let outcomes = run(&self.lose(lost, strategy), &self.members);
        let size = self.coding.layout.rows() * BLOCK as u64;
        assert_eq!(outcomes.len(), lost.len());
        for (&j, outcome) in lost.iter().zip(&outcomes) {
            assert_eq!((&outcome.failure, outcome.rebuilt_bytes), (&None, size));
            assert!(self.is_rebuilt(j), "{strategy:?} of {lost:?} got shard {j} wrong");
        }
        outcomes.iter().map(|o| (o.helper_bytes + o.exchange_bytes) as f64 / size as f64).collect()
    }

    pub fn failures(&self, plan: &Plan) -> Vec<Option<Failure>> {
        run(plan, &self.members).into_iter().map(|outcome| outcome.failure).collect()
    }

    /// Runs a plan over links that show each arrival, and its sender, to `tap`.
    pub fn tapped(&self, plan: &Plan, tap: &Tap<'_>) -> Vec<Option<Failure>> {
        thread::scope(|scope| {
            let start = |(me, links)| {
                let member = participant(&self.members, me).unwrap();
                scope.spawn(move || rebuild(plan, me, member, &Tapped(links, tap)).failure)
            };
            let workers: Vec<_> =
                LocalLinks::mesh(plan, &self.members).into_iter().map(start).collect();
            workers.into_iter().map(|worker| worker.join().unwrap()).collect()
        })
    }
}

fn identity(j: u8) -> Identity {
    Identity { volume: VOLUME, member: MemberId(j.into()) }
}

type Tap<'a> = dyn Fn(u8, Bytes) -> Bytes + Sync + 'a;

struct Tapped<'a>(LocalLinks<'a>, &'a Tap<'a>);

impl Links for Tapped<'_> {
    fn download(&self, helper: ShardIndex, request: &Request) -> Result<Bytes, Error> {
        self.0.download(helper, request).map(|answer| self.1(helper.0, answer))
    }

    fn send(&self, peer: ShardIndex, message: Bytes) -> Result<(), Failure> {
        self.0.send(peer, message)
    }

    fn receive(&self, peer: ShardIndex) -> Result<Bytes, Failure> {
        self.0.receive(peer).map(|message| self.1(peer.0, message))
    }
}
