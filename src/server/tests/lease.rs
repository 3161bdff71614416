//! Leases, epochs, and servers or links that fail.

use std::fs;

use super::relay::Relay;
use super::*;
use crate::member::contract::{IDENTITY, JOURNAL, claimed, formatted, label, names, noise, shard};
use crate::member::queue::{Class, Dispatcher, Queue};
use crate::member::remote::limits::{BEAT, PATIENCE};
use crate::member::{Access, Contents, Directory, Error, Name, Result, SECTOR};
use crate::system::clock::SystemClock;

/// A server, and the mount of epoch 2 behind a relay.
fn relayed() -> (Host, Relay, Arc<dyn Member>) {
    let host = Host::vacant();
    formatted(&host).put(Name::Root, b"root").unwrap();
    let relay = Relay::to(host.server.address());
    let mount = client(relay.address);
    mount.attach(IDENTITY, Access::Write).unwrap();
    mount.claim(&label(2)).unwrap();
    (host, relay, mount)
}

fn every_change(mount: &dyn Member) -> [Result<()>; 5] {
    let append = mount.append(JOURNAL, 0, &[1; SECTOR]);
    let (attach, claim) = (mount.attach(IDENTITY, Access::Write), mount.claim(&label(2)));
    [append, attach, claim, mount.put(Name::Root, b"stale"), mount.delete(Name::Root)]
}

fn unreachable<T>(result: Result<T>, cause: &str) -> bool {
    matches!(result, Err(Error::Unreachable(why)) if why.contains(cause))
}

#[test]
fn a_mount_that_was_cut_off_and_superseded_can_change_nothing() {
    let (host, relay, old) = relayed();
    let mut upload = old.create(shard(1)).unwrap();
    upload.write(b"begun in time").unwrap();
    relay.state().rate = Some(0);
    assert!(unreachable(upload.commit(), "no sign of life"));

    let new = host.connect();
    assert_eq!(new.attach(IDENTITY, Access::Write), Err(Error::Busy("mount 2".into())));
    eventually(|| new.attach(IDENTITY, Access::Write).is_ok());
    new.claim(&label(3)).unwrap();
    relay.state().rate = None;
    eventually(|| old.probe().is_ok_and(|probe| probe.disturbed));
    assert_eq!(every_change(&*old), [const { Err(Error::Fenced) }; 5]);
    new.put(shard(2), b"new").unwrap();

    // Nor when the successor has gone, and the server has forgotten them both.
    drop(new);
    let host = host.restart();
    relay.state().target = host.server.address();
    eventually(|| old.probe().is_ok());
    let [unattached, rest @ ..] = every_change(&*old);
    assert!(unreachable(unattached, "lease"));
    assert_eq!(rest, [const { Err(Error::Fenced) }; 4]);
    let next = claimed(&host, 4);
    assert_eq!(
        (names(&*next), next.read_all(Name::Root).unwrap()),
        (vec![Name::Root, shard(2)], b"root".to_vec())
    );

    // Nor by being the first to find the directory wiped.
    host.wipe();
    assert_eq!(old.format(&label(2), &old.probe().unwrap().site.home, None), Err(Error::Fenced));
    assert_eq!(next.probe().unwrap().contents, Contents::Vacant);
}

#[test]
fn an_upload_is_checked_again_at_its_commit() {
    let host = Host::vacant();
    let mount = formatted(&host);
    let mut upload = mount.create(shard(1)).unwrap();
    upload.write(b"x").unwrap();
    let draft = |entry: std::io::Result<fs::DirEntry>| {
        entry.unwrap().path().extension().is_some_and(|end| end == "draft")
    };
    eventually(|| fs::read_dir(host.directory().join(IDENTITY.folder())).unwrap().any(draft));
    mount.claim(&label(2)).unwrap();
    assert_eq!(upload.commit(), Err(Error::Fenced));
    assert_eq!(names(&*mount), []);
}

#[test]
fn a_lease_ends_with_its_connection() {
    let (host, relay, _killed) = relayed();
    let (next, local) = (host.connect(), Directory::new(&host.directory()));
    assert_eq!(local.attach(IDENTITY, Access::Write), Err(Error::Busy("mount 2".into())));
    drop(relay);
    eventually(|| next.attach(IDENTITY, Access::Write).is_ok());
}

#[test]
fn a_hung_server_is_waited_for_once_and_used_again_when_it_wakes() {
    let (host, relay, mount) = relayed();
    relay.state().rate = Some(0);
    assert!(unreachable(mount.read_all(Name::Root), "no sign of life"));
    assert!(unreachable(mount.put(shard(1), b"x"), "no sign of life"));
    assert_eq!(relay.state().carried.len(), 1, "only a probe may dial again");

    relay.state().rate = None;
    eventually(|| mount.probe().is_ok_and(|probe| probe.disturbed));
    assert!(
        unreachable(mount.list(crate::member::SegmentId(0)), "lease"),
        "a lost lease must not look like lost shards"
    );
    mount.attach(IDENTITY, Access::Write).unwrap();
    mount.put(shard(1), b"x").unwrap();
    assert!(!mount.probe().unwrap().disturbed);

    let host = host.restart();
    relay.state().target = host.server.address();
    eventually(|| mount.probe().is_ok_and(|probe| probe.disturbed));
    mount.attach(IDENTITY, Access::Write).unwrap();
    mount.claim(&label(2)).unwrap();
    assert_eq!(names(&*mount), [Name::Root, shard(1)]);
}

#[test]
fn a_slow_link_is_used_and_a_crawling_one_is_not() {
    let (_host, relay, mount) = relayed();
    let bytes = noise(1, 900_000);
    relay.state().rate = Some(200_000);
    mount.put(shard(1), &bytes).unwrap();
    relay.state().rate = Some(2000);
    let queue = Queue::new(mount, Dispatcher::new(Arc::new(SystemClock::default()), PATIENCE));
    let read = queue.with(Class::Foreground).read(shard(1), 0, &mut vec![0; bytes.len()]);
    assert_eq!(read, Err(Error::Overdue(PATIENCE)));
}

#[test]
fn a_busy_disk_is_waited_for() {
    let host = Host::vacant();
    let mount = formatted(&host);
    let (busy, is_busy) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        // A claim waits for a change that is under way, however long its sync takes.
        scope.spawn(|| {
            let session = host.server.served.tenant(mount.as_server().unwrap().client()).unwrap();
            let long_sync = |directory: &Directory| {
                busy.send(()).unwrap();
                std::thread::sleep(PATIENCE + 3 * BEAT);
                directory.put(shard(1), b"in time")
            };
            session.change(label(1).epoch, long_sync).unwrap();
        });
        is_busy.recv().unwrap();
        mount.claim(&label(2)).unwrap();
        assert_eq!(names(&*mount), [shard(1)]);
    });
}
