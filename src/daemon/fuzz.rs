//! The fuzz target for the control socket: a request is received, and carried out on a small volume.

use std::io::Write;
use std::os::unix::net::UnixStream;

use serde::de::DeserializeOwned;

use super::control::{self, Request};
use crate::code::Code;
use crate::exchange::Strategy;
use crate::member::{Access, Member};
use crate::system::fuzz::Target;
use crate::volume::fuzz::Sample;

pub const TARGETS: &[Target] = &[Target { name: "control-requests", seeds, run }];

/// The volume that has a code to narrow.
const SAMPLE: &[u8] = &[1];

fn seeds() -> Vec<Vec<u8>> {
    let (members, code) = (Sample::choose(SAMPLE).unwrap().0.members, Code::new(1, 1).unwrap());
    let [old, new] = [members.first(), members.last()].map(|it| it.unwrap().address().clone());
    let pairs = vec![(old.clone(), new.clone())];
    let sessions = [
        vec![Request::Status { fresh: true }, Request::Activity, Request::Sync, Request::Hurry],
        vec![Request::Remount(Access::Read), Request::IsClosing, Request::WaitForClose],
        vec![Request::Repair(Some(Strategy::Aligned)), Request::Scrub, Request::Upgrade],
        vec![Request::Add { members: vec![new], key_file: Some("key".into()), fast: true }],
        vec![Request::Replace { pairs, key_file: None, accept_rollback: false }],
        vec![Request::Pause(true), Request::Offline(old.clone()), Request::Online(old.clone())],
        vec![Request::Forecast(vec![Request::Reshape(code)])],
        vec![Request::Reshape(code), Request::Remove(old)],
        vec![Request::FollowMembers(code)],
        vec![Request::Set(vec![("compression".into(), "zstd".into())]), Request::Sync],
        vec![
            Request::TakeSnapshot(Some("name".into())),
            Request::ListSnapshots,
            Request::DeleteSnapshots(vec!["name".into()]),
        ],
    ];
    let line = |request| serde_json::to_string(request).unwrap();
    sessions.iter().map(|it| it.iter().map(line).collect::<Vec<_>>().join("\n").into()).collect()
}

fn run(input: &[u8]) -> Option<()> {
    let lines = input.split(|&byte| byte == b'\n').take(4);
    let requests: Vec<_> = lines.map(receive).collect::<Option<_>>()?;
    let volume = Sample::choose(SAMPLE)?.0.mount()?;
    requests.into_iter().try_for_each(|request| control::execute(&volume, request).ok().map(drop))
}

pub fn receive<T: DeserializeOwned>(line: &[u8]) -> Option<T> {
    let (mut sender, receiver) = UnixStream::pair().unwrap();
    sender.set_nonblocking(true).unwrap();
    sender.write_all(line).ok()?;
    drop(sender);
    control::receive(&receiver).ok()
}
