//! Where a bucket is and how to sign in: from variables of its own, or the usual `AWS_*` ones.
//!
//! Only the variables named here are read. Left to itself, object_store would ask the instance
//! metadata address whenever it has no keys. No message repeats a variable's value.

use object_store::aws::AmazonS3Builder;
use reqwest::{Certificate, Url};

use super::provider::Provider;
use super::rejection::Names;
use crate::member::{Error, Result};

const INSTANCE_ROLE: &str = "MENDFS_S3_INSTANCE_ROLE";

const SHARED: &str = "AWS_";

const KEYS: [&str; 3] = ["ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "SESSION_TOKEN"];

type Lookup<'a> = &'a dyn Fn(&str) -> Option<String>;

pub struct Settings {
    /// The scheme, host and port: what members share their fate with.
    pub endpoint: String,
    pub provider: Provider,
    /// As the store knows it.
    pub bucket: String,
    pub builder: AmazonS3Builder,
    /// Trusted beside the system's own.
    pub authorities: Vec<Certificate>,
    pub names: Names,
}

impl Settings {
    pub fn from_env(bucket: &str) -> Result<Self> {
        Self::from_variables(bucket, &|name| {
            std::env::var_os(name).map(|value| value.to_string_lossy().into_owned())
        })
    }

    pub fn from_variables(bucket: &str, lookup: Lookup<'_>) -> Result<Self> {
        let name = bucket.to_ascii_uppercase().replace(|c: char| !c.is_ascii_alphanumeric(), "_");
        let own = Variables { lookup, prefix: &format!("MENDFS_S3_{name}_") };
        let shared = Variables { lookup, prefix: SHARED };
        // What is meant for one provider never goes to another.
        let is_elsewhere = own.text("ENDPOINT_URL").is_some();
        let has_keys = is_elsewhere || KEYS.iter().any(|name| own.text(name).is_some());
        let (store, keys) =
            (if is_elsewhere { own } else { shared }, if has_keys { own } else { shared });
        let source = |name| if own.text(name).is_some() { own } else { store };

        let builder = keys.sign_in(AmazonS3Builder::new())?;
        let region = source("REGION").region()?;
        let url = store.endpoint(&region)?;
        let plain = url.scheme() == "http";
        // A ban on plain http holds for every bucket that does not lift it.
        let rule = if own.text("ALLOW_HTTP").is_some() { own } else { shared };
        if plain && rule.switch("ALLOW_HTTP")? == Some(false) {
            return Err(Error::Refused(format!(
                "{}ALLOW_HTTP forbids plain http; give {}ENDPOINT_URL as https://",
                rule.prefix, store.prefix
            )));
        }
        Ok(Self {
            endpoint: url.origin().ascii_serialization(),
            provider: Provider::at(url.host_str().unwrap_or_default()),
            bucket: own.text("BUCKET").unwrap_or_else(|| bucket.into()),
            builder: builder.with_region(region).with_endpoint(url.as_str()).with_allow_http(plain),
            authorities: if plain { Vec::new() } else { source("CA_BUNDLE").authorities()? },
            names: Names { store: store.prefix.into(), keys: keys.prefix.into() },
        })
    }
}

/// Those whose names begin with `prefix`.
#[derive(Clone, Copy)]
struct Variables<'a> {
    lookup: Lookup<'a>,
    prefix: &'a str,
}

impl Variables<'_> {
    fn text(&self, name: &str) -> Option<String> {
        let (lookup, name) = (self.lookup, format!("{}{name}", self.prefix));
        // The first variable of a file with a byte-order mark has that in its name.
        let value = lookup(&name).or_else(|| lookup(&format!("\u{feff}{name}")))?;
        Some(value.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}').to_owned())
            .filter(|v| !v.is_empty())
    }

    fn refuse(&self, name: &str, why: &str) -> Error {
        Error::Refused(format!("{}{name} {why}", self.prefix))
    }

    fn switch(&self, name: &str) -> Result<Option<bool>> {
        match self.text(name).map(|value| value.to_ascii_lowercase()).as_deref() {
            None => Ok(None),
            Some("1" | "true" | "yes" | "on") => Ok(Some(true)),
            Some("0" | "false" | "no" | "off") => Ok(Some(false)),
            Some(_) => Err(self.refuse(name, "must be true or false")),
        }
    }

    /// A value that will travel in a header.
    fn token(&self, name: &str) -> Result<Option<String>> {
        match self.text(name) {
            Some(value) if !value.chars().all(|c| c.is_ascii_graphic()) => {
                Err(self
                    .refuse(name, "holds a space or a character that is not ASCII; copy it again"))
            }
            value => Ok(value),
        }
    }

    fn sign_in(&self, builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        let ([id, secret, token], prefix) = (KEYS, self.prefix);
        let missing = format!("no S3 credentials; set both {prefix}{id} and {prefix}{secret}");
        let has_role = || Variables { prefix: "", ..*self }.switch(INSTANCE_ROLE);
        match (self.token(id)?, self.text(secret)) {
            (Some(id), Some(secret)) => {
                let builder = builder.with_access_key_id(id).with_secret_access_key(secret);
                Ok(self.token(token)?.into_iter().fold(builder, AmazonS3Builder::with_token))
            }
            _ if prefix != SHARED => Err(Error::Refused(missing)),
            (None, None) if has_role()? == Some(true) => Ok(builder),
            _ => Err(Error::Refused(format!(
                "{missing}, or neither and {INSTANCE_ROLE}=true to use the role of this EC2 instance"
            ))),
        }
    }

    fn region(&self) -> Result<String> {
        let region = self.text("REGION").or_else(|| self.text("DEFAULT_REGION"));
        let region = region.map_or("us-east-1".into(), |region| region.to_ascii_lowercase());
        if !region.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)) {
            return Err(self.refuse("REGION", "is not a region; write it like eu-west-1"));
        }
        Ok(region)
    }

    fn endpoint(&self, region: &str) -> Result<Url> {
        let text = self.text("ENDPOINT_URL_S3").or_else(|| self.text("ENDPOINT_URL"));
        let text = text.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        // This leaves out '@', so a password cannot ride into messages as part of the address.
        let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "-._:/[]".contains(c));
        let url =
            Url::parse(&text).ok().filter(|url| plain && matches!(url.scheme(), "http" | "https"));
        url.ok_or_else(|| {
            Error::Refused(format!(
                "write {}ENDPOINT_URL as https://HOST[:PORT] or http://HOST[:PORT]",
                self.prefix
            ))
        })
    }

    fn authorities(&self) -> Result<Vec<Certificate>> {
        let Some(path) = self.text("CA_BUNDLE") else { return Ok(Vec::new()) };
        let bad = |cause: String| {
            self.refuse("CA_BUNDLE", &format!("must name a file of PEM certificates: {cause}"))
        };
        let mut pem = std::fs::read(path).map_err(|error| bad(error.to_string()))?;
        // A byte-order mark would hide the first certificate, and UTF-16 all of them.
        pem.retain(|byte| matches!(byte, 1..128));
        let found = Certificate::from_pem_bundle(&pem).map_err(|error| bad(error.to_string()))?;
        if found.is_empty() { Err(bad("it holds none".into())) } else { Ok(found) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYS: [(&str, &str); 2] =
        [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hush")];

    /// Settings hold no client, so nothing here can make a request.
    fn settings(bucket: &str, variables: &[(&str, &str)]) -> Result<Settings> {
        let lookup = |name: &str| {
            variables.iter().find(|(key, _)| *key == name).map(|(_, value)| value.to_string())
        };
        Settings::from_variables(bucket, &lookup)
    }

    fn endpoint(variables: &[(&str, &str)]) -> Result<String> {
        settings("pool", variables).map(|settings| settings.endpoint)
    }

    #[test]
    fn a_bucket_elsewhere_gets_nothing_that_is_meant_for_the_others() {
        use object_store::aws::AmazonS3ConfigKey::{AccessKeyId, Region, Token};
        let shared = [KEYS[0], KEYS[1], ("AWS_SESSION_TOKEN", "t"), ("AWS_REGION", "eu-west-1")];
        let own = [
            ("MENDFS_S3_MY_POOL_2_ENDPOINT_URL", "http://far.test"),
            ("MENDFS_S3_MY_POOL_2_ACCESS_KEY_ID", "own"),
            ("MENDFS_S3_MY_POOL_2_SECRET_ACCESS_KEY", "hush"),
            ("MENDFS_S3_MY_POOL_2_BUCKET", "pool"),
        ];
        let seen = |bucket, own: &[_]| {
            let it = settings(bucket, &[own, &shared].concat()).map_err(|it| it.to_string())?;
            let value = |key| it.builder.get_config_value(&key).unwrap_or("-".into());
            let values = [AccessKeyId, Token, Region].map(value).join(" ");
            Ok::<_, String>(format!("{}/{} {values}", it.endpoint, it.bucket))
        };
        let (name, amazon) = ("my-pool.2", "https://s3.eu-west-1.amazonaws.com");
        assert_eq!(seen(name, &own).unwrap(), "http://far.test/pool own - us-east-1");
        assert_eq!(seen(name, &own[1..3]).unwrap(), format!("{amazon}/{name} own - eu-west-1"));
        assert_eq!(seen("pool", &own).unwrap(), format!("{amazon}/pool id t eu-west-1"));
        for half in [&[own[0], (INSTANCE_ROLE, "true")][..], &own[..2], &own[2..]] {
            assert!(seen(name, half).unwrap_err().contains(own[1].0));
        }
        assert!(seen(name, &[&own[..], &[("AWS_ALLOW_HTTP", "false")]].concat()).is_err());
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
            assert_eq!(
                Variables { lookup: &lookup, prefix: SHARED }.authorities().unwrap().len(),
                2
            );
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
