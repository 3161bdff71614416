//! Keys, versions, and requests beyond the limits.

use std::net::TcpStream;

use super::*;
use crate::member::contract::{formatted, label, names, shard};
use crate::member::remote::Link;
use crate::member::remote::limits::{CHUNK, CONNECTIONS, HANDSHAKES, MESSAGE, UPLOADS};
use crate::member::remote::wire::{
    AppendRequest, DeleteRequest, Hello, ReadRequest, UploadPart, VERSION,
};
use crate::member::runtime::block_on;
use crate::member::{Error, Result};

fn link(host: &Host, version: u32) -> Result<Link> {
    let hello = Hello { version, client: fastrand::u64(..), has_deadlines: false };
    block_on(Link::open("127.0.0.1", host.server.address().port(), &KEY, hello))
}

fn refused<T>(result: Result<T>, cause: &str) -> bool {
    matches!(result, Err(Error::Refused(why)) if why.contains(cause))
}

#[test]
fn another_key_is_refused() {
    let host = Host::vacant();
    let stranger = Remote::new(&address(host.server.address()), new_key()).unwrap();
    assert!(refused(stranger.probe(), "different key"));
    assert!(refused(stranger.format(&label(1), &Default::default(), None), "different key"));
    assert_eq!(fs::read_dir(host.directory()).unwrap().count(), 0);
}

#[test]
fn a_client_that_trusts_the_server_but_shows_no_key_is_refused() {
    use rustls::pki_types::{CertificateDer, pem::PemObject};
    use std::io::Read;

    let dir = TempDir::new().unwrap();
    let path = dir.path().join("key");
    Key::generate(&path).unwrap();
    let server = Server::start("127.0.0.1:0", Key::load(&path).unwrap(), dir.path()).unwrap();
    let mut trusted = rustls::RootCertStore::empty();
    trusted.add(CertificateDer::from_pem_file(&path).unwrap()).unwrap();
    let provider = rustls::crypto::CryptoProvider::get_default().unwrap().clone();
    let config = rustls::ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .unwrap();
    let config = config.with_root_certificates(trusted).with_no_client_auth();
    let tls = rustls::ClientConnection::new(config.into(), "mendfs".try_into().unwrap()).unwrap();
    let answer =
        rustls::StreamOwned::new(tls, TcpStream::connect(server.address()).unwrap()).read(&mut [0]);
    assert!(answer.unwrap_err().to_string().contains("CertificateRequired"));
}

#[test]
fn another_version_is_refused_by_number() {
    assert!(refused(
        link(&Host::vacant(), VERSION + 1),
        &format!("version {VERSION}, not {}", VERSION + 1)
    ));
}

#[test]
fn only_names_of_objects_are_taken() {
    let host = Host::vacant();
    let link = link(&host, VERSION).unwrap();
    for name in ["../root", "/root", "label", "", "ROOT"] {
        let read =
            ReadRequest { name: name.into(), offset: 0, length: 1, ..ReadRequest::default() };
        let delete = DeleteRequest { epoch: 1, name: name.into() };
        let upload = tokio_stream::once(UploadPart {
            name: name.into(),
            commit: true,
            ..UploadPart::default()
        });
        assert!(refused(
            block_on(link.call(async |mut server| server.read(read).await)),
            "no object"
        ));
        assert!(refused(
            block_on(link.call(async |mut server| server.delete(delete).await)),
            "no object"
        ));
        assert!(refused(
            block_on(link.call(async |mut server| server.upload(upload).await)),
            "no object"
        ));
    }
}

#[test]
fn messages_beyond_the_limit_are_refused() {
    let host = Host::vacant();
    let link = link(&host, VERSION).unwrap();
    let read = ReadRequest {
        name: "root".into(),
        offset: 0,
        length: CHUNK as u32 + 1,
        ..ReadRequest::default()
    };
    assert!(refused(block_on(link.call(async |mut server| server.read(read).await)), "at most"));
    let append = AppendRequest { bytes: vec![0; MESSAGE].into(), ..AppendRequest::default() };
    assert!(refused(
        block_on(link.call(async |mut server| server.append(append).await)),
        "too large"
    ));
}

#[test]
fn uploads_beyond_the_limit_are_refused_and_abandoned_ones_leave_nothing() {
    let host = Host::vacant();
    let mount = formatted(&host);
    let files = || fs::read_dir(host.directory().join(label(1).identity.folder())).unwrap().count();
    let fixed = files();
    let uploads: Vec<_> = (0..UPLOADS as u64).map(|id| mount.create(shard(id)).unwrap()).collect();
    eventually(|| files() == fixed + UPLOADS);
    assert!(refused(mount.put(shard(99), b"x"), "uploads at a time"));
    drop(uploads);
    eventually(|| files() == fixed);
    mount.put(shard(99), b"x").unwrap();
    assert_eq!(names(&*mount), [shard(99)]);
}

#[test]
fn connections_are_limited_and_idle_strangers_take_none() {
    let host = Host::vacant();
    let _strangers: Vec<_> =
        (0..HANDSHAKES + 8).map(|_| TcpStream::connect(host.server.address()).unwrap()).collect();
    let mut links: Vec<_> = (0..CONNECTIONS).map(|_| link(&host, VERSION).unwrap()).collect();
    assert!(matches!(link(&host, VERSION), Err(Error::Unreachable(_))));
    links.pop();
    eventually(|| link(&host, VERSION).is_ok());
}

#[test]
fn a_long_listing_comes_in_pages() {
    let host = Host::vacant();
    let mount = formatted(&host);
    let all: Vec<_> = (0..5000).map(shard).collect();
    all.iter().for_each(|name| host.plant(&format!("{}/{name}", label(1).identity.folder()), b""));
    assert!(names(&*mount) == all);
}
