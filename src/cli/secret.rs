//! Passphrases, from a file or from the terminal.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::process::{DumpableBehavior, set_dumpable_behavior};

use super::values::word;
use super::{Failure, Result};
use crate::daemon::passphrase_file;
use crate::pool::{self, Ask, Passphrase, Pool};

const VARIABLE: &str = "MENDFS_PASSPHRASE_FILE";

const LONGEST: usize = 64 << 10;

// It has no `Debug`, and no message names the file, because that may be the passphrase by mistake.
#[derive(Clone, Default, clap::Args)]
pub struct PassphraseFile {
    /// The passphrase of an encrypted volume [default: $MENDFS_PASSPHRASE_FILE, or else ask]
    #[arg(long, value_name = "FILE")]
    passphrase_file: Option<PathBuf>,
}

impl PassphraseFile {
    /// Nothing is read or asked until a volume needs it.
    pub fn ask(&self) -> Ask {
        let file = self.path();
        let source =
            if file.is_some() && !self.is_demanded() { VARIABLE } else { "--passphrase-file" };
        Arc::new(move |is_new| get(file.as_deref(), source, is_new))
    }

    /// Whether the flag was given. The variable may be meant for other volumes.
    pub fn is_demanded(&self) -> bool {
        self.passphrase_file.is_some()
    }

    /// Whoever has all members could put a volume without encryption in their place.
    pub fn check_used_by(&self, pool: &Pool) -> Result<()> {
        if pool.members().scheme().encrypted {
            return Ok(());
        } else if self.is_demanded() {
            return Err(pool::Error::NotEncrypted.into());
        } else if self.path().is_some() {
            log::warn!("{VARIABLE} is set, and this volume is not encrypted");
        }
        Ok(())
    }

    fn path(&self) -> Option<PathBuf> {
        let named = |name: &str| std::env::var_os(name).filter(|value| !value.is_empty());
        // The first variable of a file with a byte-order mark has that in its name.
        let variable = || named(VARIABLE).or_else(|| named(&format!("\u{feff}{VARIABLE}")));
        self.passphrase_file.clone().or_else(|| variable().map(PathBuf::from))
    }
}

/// From then on the process leaves no core dump, and others of its user cannot read its memory.
pub fn get(file: Option<&Path>, flag: &str, is_new: bool) -> pool::Result<Passphrase> {
    let get = || {
        set_dumpable_behavior(DumpableBehavior::NotDumpable)
            .map_err(Failure::at("cannot keep the passphrase out of core dumps"))?;
        let passphrase = file.map_or_else(|| prompt(flag, is_new), |file| read(file, flag))?;
        if passphrase.is_empty() {
            Err(Failure::new("the passphrase is empty"))
        } else {
            Ok(passphrase)
        }
    };
    get().map_err(|failure| pool::Error::Refused(failure.message))
}

fn read(file: &Path, flag: &str) -> Result<Passphrase> {
    // It never grows, so that it leaves no copy behind.
    let mut bytes = Passphrase::new(Vec::with_capacity(LONGEST + 64));
    File::open(word::as_meant(file.as_os_str(), word::exists))
        .and_then(|file| passphrase_file::note(&file).map(|()| file))
        .and_then(|file| file.take(LONGEST as u64 + 1).read_to_end(&mut bytes))
        .map_err(Failure::at(format!("cannot read the file that {flag} names")))?;
    if bytes.len() > LONGEST {
        return Err(Failure::new(format!(
            "the file that {flag} names is longer than {LONGEST} bytes"
        )));
    }
    Ok(as_meant(&bytes))
}

fn prompt(flag: &str, is_new: bool) -> Result<Passphrase> {
    let ask = |prompt| {
        let typed = rpassword::prompt_password(prompt).map(|typed| Passphrase::new(typed.into()));
        typed.map_err(|error| {
            let has_no_terminal = error.raw_os_error() == Some(libc::ENXIO);
            let error =
                if has_no_terminal { "there is no terminal".into() } else { error.to_string() };
            Failure::new(format!(
                "a passphrase is needed, and cannot be asked for ({error}); pass {flag}"
            ))
        })
    };
    let passphrase = ask(if is_new { "New passphrase: " } else { "Passphrase: " })?;
    if is_new && ask("The same again: ")? != passphrase {
        return Err(Failure::new("the two passphrases differ; nothing has been changed"));
    }
    Ok(passphrase)
}

/// Without what an editor adds: a byte-order mark, with the UTF-16 that it may announce, and a last line break.
pub(super) fn as_meant(saved: &[u8]) -> Passphrase {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (units, []) = saved[2..].as_chunks() else { return None };
        let mut text = zeroize::Zeroizing::new(String::with_capacity(2 * saved.len()));
        for character in char::decode_utf16(units.iter().copied().map(unit)) {
            text.push(character.ok()?);
        }
        Some(text)
    };
    let decoded = match saved {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => None,
    };
    let text = decoded.as_ref().map_or(saved, |text| text.as_bytes());
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    let text = text.strip_suffix(b"\n").unwrap_or(text);
    Passphrase::new(text.strip_suffix(b"\r").unwrap_or(text).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_an_editor_adds_is_not_part_of_a_passphrase() {
        let saved: [&[u8]; 5] =
            [b" a", b" a\n", b"\xef\xbb\xbf a\r\n", b"\xff\xfe \0a\0\r\0\n\0", b"\xfe\xff\0 \0a"];
        assert!(saved.iter().all(|saved| **as_meant(saved) == *b" a"));
        assert_eq!(**as_meant(b"a\nb \n\n"), *b"a\nb \n");
    }
}
