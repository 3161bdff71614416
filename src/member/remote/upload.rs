//! An object on its way to a shard server. Writes return once they are queued.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::limits::CHUNK;
use super::link::Link;
use super::wire::{UploadPart, malformed};
use crate::member::{Epoch, Error, Name, Result, Upload, runtime};

const QUEUED_PARTS: usize = 4;

pub struct RemoteUpload {
    link: Arc<Link>,
    parts: mpsc::Sender<UploadPart>,
    /// The call, until it has failed.
    call: Result<JoinHandle<tonic::Result<()>>>,
}

impl RemoteUpload {
    pub fn start(link: Arc<Link>, epoch: Epoch, name: Name) -> Self {
        let first = UploadPart { epoch: epoch.0, name: name.to_string(), ..UploadPart::default() };
        let (parts, queued) = mpsc::channel(QUEUED_PARTS);
        parts.try_send(first).expect("a new queue has room");
        let mut client = link.client();
        let call = runtime::get()
            .spawn(async move { client.upload(ReceiverStream::new(queued)).await.map(drop) });
        Self { link, parts, call: Ok(call) }
    }

    async fn send(&mut self, part: UploadPart) -> Result<()> {
        let call = self.call.as_mut().map_err(|error| error.clone())?;
        let queued = self.link.paced(async {
            tokio::select! {
                biased;
                early = answer(call) => early.and(Err(malformed("an answer to half an upload").into())),
                Ok(()) = self.parts.send(part) => Ok(()),
            }
        });
        queued.await.inspect_err(|error| self.call = Err(error.clone()))
    }
}

impl Upload for RemoteUpload {
    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        let mut parts = bytes.chunks(CHUNK).map(|chunk| UploadPart {
            bytes: Bytes::copy_from_slice(chunk),
            ..UploadPart::default()
        });
        parts.try_for_each(|part| runtime::block_on(self.send(part)))
    }

    fn commit(mut self: Box<Self>) -> Result<()> {
        runtime::block_on(async move {
            self.send(UploadPart { commit: true, ..UploadPart::default() }).await?;
            let Self { link, parts, call } = *self;
            drop(parts);
            link.paced(answer(&mut call?)).await
        })
    }
}

async fn answer(call: &mut JoinHandle<tonic::Result<()>>) -> tonic::Result<()> {
    call.await.unwrap_or_else(|error| Err(Status::from(Error::Io(error.to_string()))))
}
