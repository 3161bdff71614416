//! The kernel's table of mounts.

use std::ffi::OsString;
use std::io;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq)]
pub struct Mount {
    pub id: u64,
    pub point: PathBuf,
    /// The directory of the filesystem that appears at the point: `/`, unless it is a bind mount
    /// or a subvolume.
    pub root: PathBuf,
    /// `major:minor`, as sysfs names the device.
    pub device: String,
    /// The type of filesystem, such as `ext4` or `fuse.mendfs`.
    pub kind: String,
    pub source: String,
    /// Those of the mount, and then those of its filesystem.
    pub options: Vec<String>,
    /// Who made a FUSE mount.
    pub owner: Option<u32>,
}

/// Every mount that this process sees; a later one covers an earlier one.
pub fn list() -> io::Result<Vec<Mount>> {
    let table = std::fs::read("/proc/self/mountinfo")?;
    Ok(table.split(|&byte| byte == b'\n').filter_map(parse).collect())
}

/// Makes `path` absolute and follows the links in as much of it as exists.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    for known in path.ancestors() {
        if let (Ok(real), Ok(rest)) =
            (super::paths::inspect(known, Path::canonicalize), path.strip_prefix(known))
        {
            return Ok(real.components().chain(rest.components()).collect());
        }
    }
    Ok(path)
}

pub(super) fn parse(line: &[u8]) -> Option<Mount> {
    let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
    let dash = fields.iter().position(|field| *field == b"-")?;
    let text = |index: usize| Some(String::from_utf8_lossy(fields.get(index)?).into_owned());
    let options = text(dash + 3)?;
    Some(Mount {
        id: text(0)?.parse().ok()?,
        point: OsString::from_vec(unescape(fields.get(4)?)).into(),
        root: OsString::from_vec(unescape(fields.get(3)?)).into(),
        device: text(2)?,
        kind: text(dash + 1)?,
        source: String::from_utf8_lossy(&unescape(fields.get(dash + 2)?)).into_owned(),
        options: text(5)?.split(',').chain(options.split(',')).map(String::from).collect(),
        owner: options.split(',').find_map(|option| option.strip_prefix("user_id=")?.parse().ok()),
    })
}

/// The kernel writes spaces, tabs, newlines and backslashes as three octal digits.
pub(super) fn escape(plain: &[u8]) -> Vec<u8> {
    let spell = |&byte: &u8| match byte {
        b' ' | b'\t' | b'\n' | b'\\' => format!("\\{byte:03o}").into_bytes(),
        _ => vec![byte],
    };
    plain.iter().flat_map(spell).collect()
}

pub(super) fn unescape(mut field: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    loop {
        field = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                plain.push((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                plain.push(*byte);
                rest
            }
            [] => return plain,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_a_fuse_mount_with_a_space_in_its_path() {
        let line =
            br"36 25 0:41 / /srv/my\040data rw shared:1 - fuse.mendfs /a,/b\040c rw,user_id=1000";
        let mount = parse(line).unwrap();
        assert_eq!(mount.point, Path::new("/srv/my data"));
        assert_eq!(
            (&*mount.device, &*mount.kind, &*mount.source, mount.owner),
            ("0:41", "fuse.mendfs", "/a,/b c", Some(1000))
        );
    }

    #[test]
    fn resolves_links_above_a_missing_directory() {
        let dir = tempfile::tempdir().unwrap();
        let real = dir.path().canonicalize().unwrap();
        std::os::unix::fs::symlink(&real, real.join("link")).unwrap();
        assert_eq!(resolve(&real.join("link/./gone/")).unwrap(), real.join("gone"));
    }
}
