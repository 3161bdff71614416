//! The fuzz target for a shard server: calls on one connection, from their bytes down to a directory.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures_util::FutureExt;
use http_body_util::{BodyExt, Full};
use prost::Message;
use tonic::codegen::Service as _;

use super::rebuild::Rebuilds;
use super::service::Service;
use super::session::{Served, Session};
use crate::code::ShardIndex;
use crate::exchange::{self, Request, Strategy};
use crate::member::fuzz::{IDENTITY, coding, key_file, label, load_key, zeros};
use crate::member::remote::Key;
use crate::member::remote::wire::{shards_server::ShardsServer, *};
use crate::member::runtime::block_on;
use crate::member::{BALLAST_PIECE, Epoch, JournalId, Member, Name};
use crate::system::fuzz::{Scratch, Target, join, split};

pub const TARGETS: &[Target] = &[Target { name: "server-calls", seeds, run }];

const CALLS: [&str; 16] = [
    "Pulse",
    "Ping",
    "Probe",
    "Format",
    "Attach",
    "Claim",
    "Detach",
    "List",
    "Read",
    "Upload",
    "Append",
    "Delete",
    "HoldBallast",
    "Rebuild",
    "Help",
    "Collect",
];

fn seeds() -> Vec<Vec<u8>> {
    fn call(name: &str, message: impl Message) -> Vec<u8> {
        let number = CALLS.iter().position(|&call| call == name).unwrap();
        [vec![number as u8], message.encode_to_vec()].concat()
    }
    let (coding, index, epoch) = (coding(2, 2, 2), ShardIndex(0), 1);
    let (name, bytes) = (|| coding.shard(index).name().to_string(), || Bytes::from("bytes"));
    let journal = Name::Journal(JournalId::default()).to_string();
    let peers = (0..5).map(|shard| (shard, Peer { address: "mend://[::1]:1".into(), client: 1 }));
    let plan = pack(&exchange::fuzz::plan(Strategy::Cooperative));
    let job = Job { id: 1, epoch, plan, shard: 0, peers: peers.collect() };
    let request = pack(&(coding, index, Request::Frames { rows: 0..2 }));
    let attach = AttachRequest { identity: pack(&IDENTITY), write: true, epoch: Some(epoch) };
    let calls = [
        call("Probe", Empty {}),
        join(&[&call("Detach", Empty {}), &call("Attach", attach)]),
        call("Claim", ClaimRequest { label: pack(&label()), epoch, subfolders: true }),
        call("List", ListRequest { from: Some(0) }),
        call("Read", ReadRequest { name: name(), offset: 1, length: 9, evict: true, run: 99 }),
        call("Upload", UploadPart { epoch, name: name(), bytes: bytes(), commit: true }),
        call("Append", AppendRequest { epoch, name: journal, offset: 0, bytes: bytes() }),
        call("Delete", DeleteRequest { epoch, name: name() }),
        call("HoldBallast", BallastRequest { epoch, bytes: 0 }),
        call("Rebuild", Order { order: Some(order::Order::Prepare(job)) }),
        call("Help", HelpRequest { client: 1, request }),
        call("Collect", CollectRequest { job: 1, shard: 3 }),
    ];
    // The server refuses these two, since it has had them.
    let hello = call("Pulse", Hello { version: VERSION, client: 1, has_deadlines: true });
    let format = call("Format", FormatRequest::new(&label(), &Default::default()));
    [join(&[&hello, &format, &calls[0]])].into_iter().chain(calls).collect()
}

/// Each part is the number of a call and its one message. So no rebuild is ever started, and the
/// server dials none of the addresses in the input.
fn run(input: &[u8]) -> Option<()> {
    static KEY: LazyLock<Key> = LazyLock::new(|| load_key(&key_file()).unwrap());
    let scratch = Scratch::new();
    let session = Session::new(Arc::new(Served::new(scratch.0.clone())));
    session.greet(1).unwrap();
    session.format(&label(), &session.probe().unwrap().0.site.home).unwrap();
    let (coding, index) = (coding(2, 2, 2), ShardIndex(0));
    session.at(Epoch(1)).put(coding.shard(index).name(), &zeros(coding, index)).unwrap();
    let rebuilds = Arc::new(Rebuilds::new(KEY.clone()));
    let mut server = ShardsServer::new(Service::new(session.clone(), rebuilds, Default::default()));

    let call = |part: &[u8]| {
        let (&number, message) = part.split_first()?;
        let name = CALLS[usize::from(number) % CALLS.len()];
        // That much is allowed, but would take the disk's space and the fuzzer's time.
        let is_heavy = |it: BallastRequest| (4 * BALLAST_PIECE..=1 << 30).contains(&it.bytes);
        if name == "HoldBallast" && BallastRequest::decode(message).is_ok_and(is_heavy) {
            return None;
        }
        let body = Bytes::from([&[0][..], &(message.len() as u32).to_be_bytes(), message].concat());
        let request = hyper::Request::post(format!("/mendfs.Shards/{name}")).body(Full::new(body));
        block_on(async {
            let (head, body) = server.call(request.unwrap()).await.unwrap().into_parts();
            // Some answers never end.
            drop(body.collect().now_or_never());
            head.headers.get("grpc-status").is_none().then_some(())
        })
    };
    let accepted: Vec<_> = split(input).into_iter().take(8).map(call).collect();
    session.served.close_all();
    *accepted.last()?
}
