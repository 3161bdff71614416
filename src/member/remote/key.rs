//! The one key that a volume's mounts and servers share.
//!
//! It is a private key with a certificate signed by itself. Each side of a connection shows that
//! certificate and trusts no other, so addresses can change and nothing expires.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use super::limits::FRAME;
use super::socket::Socket;
use crate::member::address::secret;
use crate::member::{Error, Result};

const NAME: &str = "mendfs";
const LONGEST_FILE: u64 = 16 << 10;

#[derive(Clone)]
pub struct Key {
    client: TlsConnector,
    server: TlsAcceptor,
}

impl Key {
    /// Writes a new key to a new file that only its owner can read.
    pub fn generate(path: &Path) -> Result<()> {
        let name = secret::quote(path.as_os_str());
        let failed =
            |why: String| Error::Refused(format!("cannot write the key file {name}: {why}"));
        let made = rcgen::generate_simple_self_signed([NAME.into()])
            .map_err(|error| failed(error.to_string()))?;
        let text = made.cert.pem() + &made.signing_key.serialize_pem();
        let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let mut file = file.map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                failed("it exists, and servers may depend on it; choose another name".into())
            }
            _ => failed(error.to_string()),
        })?;
        file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).map_err(|error| {
            let rest = if fs::remove_file(path).is_ok() { "" } else { "; delete what was written" };
            failed(format!("{error}{rest}"))
        })
    }

    pub fn load(path: &Path) -> Result<Self> {
        let name = secret::quote(path.as_os_str());
        let failed = |why: String| {
            Error::Refused(format!(
                "cannot use the key file {name}: {why}; copy the one that the servers have, or make the first with `mendfs keygen`"
            ))
        };
        let bytes = read(path).map_err(|error| failed(error.to_string()))?;
        let pem = rewrap(&bytes);
        // The errors of the PEM reader quote what it has read.
        let broken =
            |part| failed(format!("it is not a mendfs key (its {part} is missing or damaged)"));
        let certificate =
            CertificateDer::from_pem_slice(pem.as_bytes()).map_err(|_| broken("certificate"))?;
        let secret =
            PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| broken("private key"))?;
        Self::new(certificate, secret)
            .map_err(|error| failed(format!("it is not a mendfs key ({error})")))
    }

    /// The error for a server that is named when no key is.
    pub fn missing() -> Error {
        Error::Refused(
            "a shard server needs its key; pass --key-file or set MENDFS_KEY_FILE".into(),
        )
    }

    pub async fn connect(&self, socket: Socket) -> Result<client::TlsStream<Socket>> {
        let name = ServerName::try_from(NAME).expect("the name is a valid host name");
        let roomy = |tls: &mut rustls::ClientConnection| tls.set_buffer_limit(Some(FRAME as usize));
        self.client.connect_with(name, socket, roomy).await.map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => Error::Refused(
                    "it has a different key; give every server and mount a copy of one key file"
                        .into(),
                ),
                Some(other) => {
                    Error::Refused(format!("it is not a shard server ({other}); check the port"))
                }
                None => Error::Unreachable(error.to_string()),
            }
        })
    }

    pub async fn accept(&self, socket: Socket) -> io::Result<server::TlsStream<Socket>> {
        self.server.accept_with(socket, |tls| tls.set_buffer_limit(Some(FRAME as usize))).await
    }

    fn new(
        certificate: CertificateDer<'static>,
        secret: PrivateKeyDer<'static>,
    ) -> std::result::Result<Self, Box<dyn std::error::Error>> {
        let mut trusted = RootCertStore::empty();
        trusted.add(certificate.clone())?;
        let trusted = Arc::new(trusted);
        let cipher_suites = vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256];
        #[expect(
            deprecated,
            reason = "ring has no post-quantum exchange, but is the one provider linked"
        )]
        let provider = Arc::new(CryptoProvider { cipher_suites, ..ring::default_provider() });

        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(trusted.clone())
            .with_client_auth_cert(vec![certificate.clone()], secret.clone_key())?;
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(trusted, provider).build()?,
            )
            .with_single_cert(vec![certificate], secret)?;
        client.alpn_protocols = vec![b"h2".into()];
        server.alpn_protocols = client.alpn_protocols.clone();
        server.send_tls13_tickets = 0;
        Ok(Self { client: Arc::new(client).into(), server: Arc::new(server).into() })
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let mode = file.metadata()?.mode();
    let mut bytes = Vec::new();
    file.take(LONGEST_FILE).read_to_end(&mut bytes)?;
    if mode & 0o007 != 0 {
        log::warn!("other users can read the key file {path:?}; run chmod 600 on it");
    }
    Ok(bytes)
}

/// Gives PEM back the line breaks that pasting has dropped, escaped or changed. PEM is ASCII, so
/// dropping all else takes care of byte-order marks and of UTF-16.
fn rewrap(bytes: &[u8]) -> String {
    let text: String =
        bytes.iter().filter(|byte| matches!(byte, 1..128)).map(|&byte| byte as char).collect();
    let mut pem = String::new();
    for part in text.replace("\\r", "").replace("\\n", "").split("-----") {
        if part.starts_with("BEGIN ") || part.starts_with("END ") {
            pem += &format!("-----{part}-----");
        } else {
            pem.extend(part.split_whitespace());
        }
        pem.push('\n');
    }
    pem
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_private_and_never_overwritten() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        Key::generate(&path).unwrap();
        let first = fs::read(&path).unwrap();
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o777, 0o600);
        assert!(Key::generate(&path).unwrap_err().to_string().contains("it exists"));
        assert_eq!(fs::read(&path).unwrap(), first);
    }

    #[test]
    fn a_pasted_key_loads_and_anything_else_says_what_to_do() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        let refused = |path: &Path| matches!(Key::load(path), Err(Error::Refused(why)) if why.contains("mendfs keygen"));
        assert!(refused(&path) && refused(dir.path()) && refused("/dev/zero".as_ref()));

        Key::generate(&path).unwrap();
        let text = fs::read_to_string(&path).unwrap();
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let mut pasted =
            vec![windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()];
        pasted.extend([" \r\n  ", " ", "", "\\n"].map(|gap| text.replace('\n', gap).into_bytes()));
        for bytes in pasted {
            fs::write(&path, &bytes).unwrap();
            assert!(Key::load(&path).is_ok(), "{}", bytes.escape_ascii());
        }
        for bad in ["", "password", &text[..text.len() - 60]] {
            fs::write(&path, bad).unwrap();
            assert!(refused(&path), "{bad}");
        }
    }

    #[test]
    fn no_damage_makes_a_message_quote_the_key() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("key");
        Key::generate(&path).unwrap();
        let text = fs::read_to_string(&path).unwrap().replace('\n', " ");
        let said = |path: &Path| Key::load(path).err().map(|error| error.to_string());
        let mut messages = vec![said(text.as_ref()).unwrap()];
        messages.extend(
            text.split(' ')
                .filter(|line| line.len() == 64)
                .map(|line| said(line.as_ref()).unwrap()),
        );
        for at in 0..text.len() {
            fs::write(&path, [&text[..at], &text[at + 1..]].concat()).unwrap();
            messages.extend(said(&path));
        }
        for message in messages {
            let quotes = |at| message.contains(&text[at..at + 12]);
            let is_short = message.len() < 300 + path.as_os_str().len();
            assert!(is_short && !(0..text.len() - 12).any(quotes), "{message}");
        }
    }
}
