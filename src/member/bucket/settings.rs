//! Where the store is and how to sign in, from the usual `AWS_*` variables.
//!
//! Only the variables named here are read. Left to itself, object_store would ask the instance
//! metadata address whenever it has no keys. No message repeats a variable's value.

use object_store::aws::AmazonS3Builder;
use reqwest::{Certificate, Url};

use super::transport::Connector;
use crate::member::{Error, Result};

const INSTANCE_ROLE: &str = "MENDFS_S3_INSTANCE_ROLE";

pub struct Settings {
    /// The scheme, host and port: what members share their fate with.
    pub endpoint: String,
    pub builder: AmazonS3Builder,
}

impl Settings {
    pub fn from_env() -> Result<Self> {
        Self::from_variables(&|name| {
            std::env::var_os(name).map(|value| value.to_string_lossy().into_owned())
        })
    }

    pub fn from_variables(lookup: &dyn Fn(&str) -> Option<String>) -> Result<Self> {
        let variables = Variables(lookup);
        let mut builder = variables.sign_in(AmazonS3Builder::new())?;
        let region = variables.text("AWS_REGION").or_else(|| variables.text("AWS_DEFAULT_REGION"));
        let region = region.map_or("us-east-1".into(), |region| region.to_ascii_lowercase());
        if !region.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(Error::Refused(
                "AWS_REGION is not a region; write it like eu-west-1".into(),
            ));
        }
        let endpoint =
            variables.text("AWS_ENDPOINT_URL_S3").or_else(|| variables.text("AWS_ENDPOINT_URL"));
        let url = parse_endpoint(
            &endpoint.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com")),
        )?;
        let plain = url.scheme() == "http";
        if plain && variables.switch("AWS_ALLOW_HTTP")? == Some(false) {
            return Err(Error::Refused(
                "AWS_ALLOW_HTTP forbids plain http; give AWS_ENDPOINT_URL as https://".into(),
            ));
        }
        let authorities = if plain { Vec::new() } else { variables.authorities()? };
        builder = builder.with_region(region).with_endpoint(url.as_str()).with_allow_http(plain);
        builder = builder.with_http_connector(Connector { authorities });
        Ok(Self { endpoint: url.origin().ascii_serialization(), builder })
    }
}

struct Variables<'a>(&'a dyn Fn(&str) -> Option<String>);

impl Variables<'_> {
    fn text(&self, name: &str) -> Option<String> {
        // The first variable of a file with a byte-order mark has that in its name.
        let value = self.0(name).or_else(|| self.0(&format!("\u{feff}{name}")))?;
        Some(value.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_owned())
            .filter(|v| !v.is_empty())
    }

    fn switch(&self, name: &str) -> Result<Option<bool>> {
        match self.text(name).map(|value| value.to_ascii_lowercase()).as_deref() {
            None => Ok(None),
            Some("1" | "true" | "yes" | "on") => Ok(Some(true)),
            Some("0" | "false" | "no" | "off") => Ok(Some(false)),
            Some(_) => Err(Error::Refused(format!("{name} must be true or false"))),
        }
    }

    /// A value that will travel in a header.
    fn token(&self, name: &str) -> Result<Option<String>> {
        match self.text(name) {
            Some(value) if !value.chars().all(|c| c.is_ascii_graphic()) => Err(Error::Refused(
                format!("{name} holds a space or a character that is not ASCII; copy it again"),
            )),
            value => Ok(value),
        }
    }

    fn sign_in(&self, builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        match (self.token("AWS_ACCESS_KEY_ID")?, self.text("AWS_SECRET_ACCESS_KEY")) {
            (Some(id), Some(secret)) => {
                let builder = builder.with_access_key_id(id).with_secret_access_key(secret);
                Ok(self
                    .token("AWS_SESSION_TOKEN")?
                    .into_iter()
                    .fold(builder, AmazonS3Builder::with_token))
            }
            (None, None) if self.switch(INSTANCE_ROLE)? == Some(true) => Ok(builder),
            _ => Err(Error::Refused(format!(
                "no S3 credentials; set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, \
                 or neither and {INSTANCE_ROLE}=true to use the role of this EC2 instance"
            ))),
        }
    }

    fn authorities(&self) -> Result<Vec<Certificate>> {
        let Some(path) = self.text("AWS_CA_BUNDLE") else { return Ok(Vec::new()) };
        let bad = |cause: String| {
            Error::Refused(format!("AWS_CA_BUNDLE must name a file of PEM certificates: {cause}"))
        };
        let mut pem = std::fs::read(path).map_err(|error| bad(error.to_string()))?;
        // A byte-order mark would hide the first certificate, and UTF-16 all of them.
        pem.retain(|byte| matches!(byte, 1..128));
        let found = Certificate::from_pem_bundle(&pem).map_err(|error| bad(error.to_string()))?;
        if found.is_empty() { Err(bad("it holds none".into())) } else { Ok(found) }
    }
}

fn parse_endpoint(text: &str) -> Result<Url> {
    // This leaves out '@', so a password cannot ride into messages as part of the address.
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c));
    let url = Url::parse(text).ok().filter(|url| plain && matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| {
        Error::Refused("write AWS_ENDPOINT_URL as https://HOST[:PORT] or http://HOST[:PORT]".into())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hush")];

    /// Settings hold no client, so nothing here can make a request.
    fn endpoint(variables: &[(&str, &str)]) -> Result<String> {
        let lookup = |name: &str| {
            variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string())
        };
        Settings::from_variables(&lookup).map(|settings| settings.endpoint)
    }

    #[test]
    fn without_keys_it_refuses_unless_asked_to_use_the_instance_role() {
        let opted = (INSTANCE_ROLE, " Yes\r\n");
        for variables in
            [&[][..], &KEYS[..1], &KEYS[1..], &[(INSTANCE_ROLE, "0")], &[KEYS[0], opted]]
        {
            assert!(
                endpoint(variables).unwrap_err().to_string().contains("AWS_ACCESS_KEY_ID"),
                "{variables:?}"
            );
        }
        assert!(endpoint(&[opted]).is_ok());
    }

    #[test]
    fn values_work_as_people_type_them() {
        let with = |extra| endpoint(&[KEYS[0], KEYS[1], extra]).unwrap();
        assert_eq!(
            with(("AWS_ENDPOINT_URL", "\u{feff} HTTP://Ceph.Test:7480/\r\n")),
            "http://ceph.test:7480"
        );
        assert_eq!(
            with(("\u{feff}AWS_DEFAULT_REGION", "EU-West-1 ")),
            "https://s3.eu-west-1.amazonaws.com"
        );
    }

    #[test]
    fn every_authority_is_trusted_however_the_file_was_saved() {
        let authority = || rcgen::generate_simple_self_signed([]).unwrap().cert.pem();
        let text = format!("\u{feff}{}{}", authority(), authority()).replace('\n', "\r\n");
        let file = tempfile::NamedTempFile::new().unwrap();
        for bytes in [text.encode_utf16().flat_map(u16::to_le_bytes).collect(), text.into_bytes()] {
            std::fs::write(&file, bytes).unwrap();
            let lookup = |_: &str| Some(format!("{}\r", file.path().display()));
            assert_eq!(Variables(&lookup).authorities().unwrap().len(), 2);
        }
    }

    #[test]
    fn bad_values_are_named_and_never_repeated() {
        let http = ("AWS_ENDPOINT_URL", "http://ceph.test");
        for bad in [
            &[("AWS_ENDPOINT_URL", "hush.test:7480")][..],
            &[("AWS_ENDPOINT_URL", "https://id:hush@ceph.test")],
            &[("AWS_ACCESS_KEY_ID", "hush\nhush")],
            &[("AWS_SESSION_TOKEN", "hush é")],
            &[("AWS_REGION", "hush/")],
            &[("AWS_CA_BUNDLE", "/no such/hush")],
            &[("AWS_ALLOW_HTTP", "false"), http],
            &[("AWS_ALLOW_HTTP", "hush"), http],
        ] {
            let message = endpoint(&[bad, &KEYS].concat()).unwrap_err().to_string();
            assert!(message.contains(bad[0].0) && !message.contains("hush"), "{message}");
        }
    }
}
