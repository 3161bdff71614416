//! Translates each gRPC call into a call on its session.

use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use tonic::{Request, Response, Streaming};

use super::rebuild::{Answers, Rebuilds};
use super::session::Session;
use crate::exchange;
use crate::member::remote::limits::{BEAT, CHUNK};
use crate::member::remote::socket::Received;
use crate::member::remote::wire::{
    self, AppendRequest, AttachRequest, BallastRequest, Beat, ClaimRequest, CollectRequest, Data,
    DeleteRequest, Empty, FormatRequest, Hello, HelpRequest, ListRequest, Names, Order, Probed,
    ReadRequest, Report, UploadPart, VERSION, malformed, shards_server::Shards, unpack,
};
use crate::member::shard::{Coding, frame_offset};
use crate::member::{
    Access, Directory, Epoch, Error, Label, Member, Name, Page, Result, SegmentId, Upload, runtime,
};

const NAMES_PER_MESSAGE: usize = 4096;
const MOST_BALLAST: u64 = 1 << 30;

type Answer<T> = tonic::Result<Response<T>>;

pub struct Service {
    session: Arc<Session>,
    rebuilds: Arc<Rebuilds>,
    received: Received,
}

impl Service {
    pub fn new(session: Arc<Session>, rebuilds: Arc<Rebuilds>, received: Received) -> Self {
        Self { session, rebuilds, received }
    }

    async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Arc<Session>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.session.greeted()?;
        let session = self.session.clone();
        self.session.served.disk.offload(move || work(&session)).await
    }

    async fn act(
        &self,
        work: impl FnOnce(&Arc<Session>) -> Result<()> + Send + 'static,
    ) -> Answer<Empty> {
        self.on_disk(work).await?;
        Ok(Response::new(Empty {}))
    }
}

#[tonic::async_trait]
impl Shards for Service {
    type PulseStream = Answers<Beat>;
    type ListStream = Answers<Names>;
    type RebuildStream = Answers<Report>;
    type CollectStream = Answers<Data>;

    async fn pulse(&self, hello: Request<Hello>) -> Answer<Self::PulseStream> {
        let Hello { version, client, has_deadlines } = hello.into_inner();
        if version != VERSION {
            let why = format!(
                "it speaks protocol version {VERSION}, not {version}; run the same mendfs on every machine"
            );
            return Err(Error::Refused(why).into());
        }
        let busy = move |session: &Session| match session.served.disk.busy() {
            Err(_) if has_deadlines => Ok(true),
            busy => busy,
        };
        busy(&self.session)?;
        self.session.greet(client)?;
        let beats = stream::unfold(
            (self.session.clone(), self.received.clone()),
            move |(session, received)| async move {
                tokio::time::sleep(BEAT).await;
                let beat =
                    busy(&session).map(|disk_busy| Beat { received: received.bytes(), disk_busy });
                Some((beat.map_err(Into::into), (session, received)))
            },
        );
        Ok(Response::new(beats.boxed()))
    }

    async fn ping(&self, _: Request<Empty>) -> Answer<Empty> {
        Ok(Response::new(Empty {}))
    }

    async fn probe(&self, _: Request<Empty>) -> Answer<Probed> {
        // The call that hangs may be part of a repair, which the mount's queue knows nothing of.
        while self.session.served.disk.busy().is_err() {
            tokio::time::sleep(BEAT).await;
        }
        let (probe, attached) = self.on_disk(|session| session.probe()).await?;
        Ok(Response::new(Probed::new(probe, attached)))
    }

    async fn format(&self, request: Request<FormatRequest>) -> Answer<Empty> {
        let (label, home) = request.into_inner().unpack()?;
        self.act(move |session| session.format(&label, &home)).await
    }

    async fn attach(&self, request: Request<AttachRequest>) -> Answer<Empty> {
        let AttachRequest { identity, write, epoch } = request.into_inner();
        let access = if write { Access::Write } else { Access::Read };
        self.act(move |session| session.attach(unpack(&identity)?, access, epoch.map(Epoch))).await
    }

    async fn claim(&self, request: Request<ClaimRequest>) -> Answer<Empty> {
        let ClaimRequest { label, epoch, subfolders } = request.into_inner();
        let label = Label { subfolders, ..unpack(&label)? };
        self.act(move |session| session.claim(&label, Epoch(epoch))).await
    }

    async fn detach(&self, _: Request<Empty>) -> Answer<Empty> {
        self.act(|session| {
            session.detach();
            Ok(())
        })
        .await
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<Self::ListStream> {
        let ListRequest { from } = request.into_inner();
        let list = move |directory: &Directory| {
            let mut all = Page::default();
            let mut keep = |names| {
                all.names.extend(names);
                Ok(())
            };
            match from {
                Some(from) => directory.list(SegmentId(from)),
                None => directory.list_all(&mut keep).map(|()| all),
            }
        };
        let Page { names, next } = self.on_disk(move |session| session.read(list)).await?;
        let parts = stream::iter(names).map(|name| name.to_string()).chunks(NAMES_PER_MESSAGE);
        let last = next.map(|next| Names { names: Vec::new(), next: Some(next.0) });
        let messages = parts.map(|names| Names { names, next: None }).chain(stream::iter(last));
        Ok(Response::new(messages.map(Ok).boxed()))
    }

    async fn read(&self, request: Request<ReadRequest>) -> Answer<Data> {
        let ReadRequest { name, offset, length, evict, run } = request.into_inner();
        let (name, length) = (wire::name(&name)?, length as usize);
        if length > CHUNK {
            return Err(Error::Refused(format!("it reads at most {CHUNK} bytes at a time")).into());
        }
        let read = self.on_disk(move |session| {
            if evict {
                session.read(|directory| directory.evict(name))?;
            }
            if run > length as u64 {
                let range = offset..offset.saturating_add(run);
                session.read(|directory| session.served.runs.read(directory, name, range))?;
            }
            let mut bytes = vec![0; length];
            let filled = session.read(|directory| directory.read(name, offset, &mut bytes))?;
            bytes.truncate(filled);
            Ok(Data { bytes: bytes.into() })
        });
        Ok(Response::new(read.await?))
    }

    async fn upload(&self, parts: Request<Streaming<UploadPart>>) -> Answer<Empty> {
        let mut parts = parts.into_inner();
        let mut unfinished = Unfinished(None);
        while let Some(part) = parts.message().await? {
            let (upload, commit) = (unfinished.0.take(), part.commit);
            let store = move |session: &Arc<Session>| {
                let mut upload = upload.map_or_else(
                    || session.at(Epoch(part.epoch)).create(wire::name(&part.name)?),
                    Ok,
                )?;
                upload.write(&part.bytes)?;
                if commit { upload.commit().map(|()| None) } else { Ok(Some(upload)) }
            };
            unfinished.0 = self.on_disk(store).await?;
            if commit {
                return Ok(Response::new(Empty {}));
            }
        }
        Err(malformed("an upload without a commit").into())
    }

    async fn append(&self, request: Request<AppendRequest>) -> Answer<Empty> {
        let AppendRequest { epoch, name, offset, bytes } = request.into_inner();
        let Name::Journal(journal) = wire::name(&name)? else {
            return Err(malformed("an append to something other than a journal").into());
        };
        self.act(move |session| session.at(Epoch(epoch)).append(journal, offset, &bytes)).await
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Answer<Empty> {
        let DeleteRequest { epoch, name } = request.into_inner();
        let name = wire::name(&name)?;
        self.act(move |session| session.at(Epoch(epoch)).delete(name)).await
    }

    async fn hold_ballast(&self, request: Request<BallastRequest>) -> Answer<Empty> {
        let BallastRequest { epoch, bytes } = request.into_inner();
        if bytes > MOST_BALLAST {
            return Err(Error::Refused(format!(
                "it holds at most {MOST_BALLAST} bytes of ballast"
            ))
            .into());
        }
        self.act(move |session| session.at(Epoch(epoch)).hold_ballast(bytes)).await
    }

    async fn rebuild(&self, orders: Request<Streaming<Order>>) -> Answer<Self::RebuildStream> {
        self.session.greeted()?;
        Ok(Response::new(self.rebuilds.take_on(self.session.clone(), orders.into_inner()).await?))
    }

    async fn help(&self, request: Request<HelpRequest>) -> Answer<Data> {
        let HelpRequest { client, request } = request.into_inner();
        let (coding, shard, request): (Coding, _, exchange::Request) = unpack(&request)?;
        let help = move |session: &Arc<Session>| {
            let (name, layout) = (Name::Shard(coding.key, shard), coding.layout);
            let offset = frame_offset(request.first_row().min(layout.rows()));
            session.served.tenant(client)?.read(|directory| {
                session.served.runs.read_around(directory, name, offset, layout.shard_bytes())?;
                exchange::help(directory, coding, shard, &request)
            })
        };
        Ok(Response::new(Data { bytes: self.on_disk(help).await? }))
    }

    async fn collect(&self, request: Request<CollectRequest>) -> Answer<Self::CollectStream> {
        self.session.greeted()?;
        let CollectRequest { job, shard } = request.into_inner();
        Ok(Response::new(self.rebuilds.collect(job, wire::shard(shard)?)))
    }
}

/// Dropping an upload removes a file, which the network's threads must not wait for.
struct Unfinished(Option<Box<dyn Upload>>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(upload) = self.0.take() {
            runtime::get().spawn_blocking(move || drop(upload));
        }
    }
}
