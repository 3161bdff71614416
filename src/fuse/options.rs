//! The options of `mount -o`.

use fuser::{Config, MountOption, SessionACL};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Options {
    /// The kernel refuses changes. A volume that only cannot write for now refuses them itself.
    pub read_only: bool,
    /// Every change is durable before its call returns.
    pub sync: bool,
    /// The same, for changes to directories.
    pub dirsync: bool,
    /// The kernel gathers small writes, and reports their errors only at `close` or `fsync`.
    pub writeback_cache: bool,
    pub dev: bool,
    pub suid: bool,
    pub noexec: bool,
    acl: SessionACL,
}

impl Options {
    /// Takes one option. A later one overrides an earlier one, as with mount(8).
    pub fn set(&mut self, option: &str) -> Result<(), String> {
        let option = option.trim().to_ascii_lowercase();
        match option.as_str() {
            "ro" | "rw" => self.read_only = option == "ro",
            "sync" | "async" => self.sync = option == "sync",
            "dev" | "nodev" => self.dev = option == "dev",
            "suid" | "nosuid" => self.suid = option == "suid",
            "exec" | "noexec" => self.noexec = option == "noexec",
            "dirsync" => self.dirsync = true,
            "writeback_cache" => self.writeback_cache = true,
            "allow_other" => self.acl = SessionACL::All,
            "allow_root" => self.acl = SessionACL::RootAndOwner,
            // Permissions are always checked, and access times never change by themselves.
            "default_permissions"
            | "acl"
            | "user_xattr"
            | "noatime"
            | "nodiratime"
            | "relatime"
            | "atime"
            | "diratime"
            | "norelatime"
            | "nostrictatime"
            | "lazytime"
            | "nolazytime" => {}
            "strictatime" => {
                return Err("reading never changes an access time here, so `strictatime` cannot \
                    be honoured; leave it out"
                    .into());
            }
            // These ask for what is so anyway, or for what no program can see.
            "nomand" | "symfollow" | "iversion" | "noiversion" | "silent" | "loud" => {}
            // The kernel lists these for every FUSE mount, and mount(8) hands them back on a remount.
            _ if option.starts_with("user_id=") || option.starts_with("group_id=") => {}
            // These speak to mount(8) and systemd.
            "" | "defaults" | "auto" | "noauto" | "nofail" | "_netdev" | "user" | "users"
            | "nouser" | "owner" | "group" => {}
            _ if option.starts_with("x-") || option.starts_with("comment=") => {}
            _ => {
                return Err(format!(
                    "unknown mount option {option:?}; `mendfs mount --help` lists them"
                ));
            }
        }
        Ok(())
    }

    /// The kernel knows no `allow_root`: it lets everybody in, and fuser refuses the calls of others.
    /// So the kernel must make a call for every check of permissions, and not answer from its cache.
    pub(super) fn checks_callers(&self) -> bool {
        self.acl == SessionACL::RootAndOwner
    }

    pub(super) fn config(&self, source: String) -> Config {
        let mut config = Config::default();
        let flags = [
            (self.read_only, MountOption::RO),
            (self.dev, MountOption::Dev),
            (self.suid, MountOption::Suid),
            (self.noexec, MountOption::NoExec),
            (self.sync, MountOption::Sync),
        ];
        config.mount_options = vec![
            MountOption::FSName(source),
            // fuser passes `Subtype` only to fusermount; the kernel takes it in this form too.
            MountOption::CUSTOM("subtype=mendfs".into()),
            MountOption::DefaultPermissions,
            MountOption::NoAtime,
        ];
        config.mount_options.extend(flags.into_iter().filter_map(|(on, flag)| on.then_some(flag)));
        config.acl = self.acl;
        config
    }
}
