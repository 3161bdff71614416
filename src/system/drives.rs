//! The physical disks beneath a filesystem, named so that a person can find them in the case.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// These bound what a disk's firmware, or a shard server, can put into every status.
pub const MOST_DRIVES: usize = 64;
const LONGEST_NAME: usize = 128;

/// Before the serial number in SCSI's page of it.
const VPD_HEADER: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drive {
    /// The whole disk, such as `/dev/sda`.
    pub device: String,
    pub model: Option<String>,
    pub serial: Option<String>,
}

/// What the kernel and udev know of the block devices.
pub struct Inventory<'a> {
    sysfs: &'a Path,
    udev: &'a Path,
}

impl Drive {
    pub fn new(device: &str, model: Option<&str>, serial: Option<&str>) -> Self {
        let (model, serial) = (model.and_then(trim_field), serial.and_then(trim_field));
        Self { device: trim_field(device).unwrap_or_default(), model, serial }
    }

    /// Whether this is `known` again, with as much of it as can still be read.
    pub fn adds_nothing_to(&self, known: &Self) -> bool {
        self.device == known.device
            && (self.model.is_none() || self.model == known.model)
            && (self.serial.is_none() || self.serial == known.serial)
    }
}

impl fmt::Display for Drive {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.device)?;
        self.model.iter().try_for_each(|model| write!(f, ", {model}"))?;
        self.serial.iter().try_for_each(|serial| write!(f, ", serial {serial}"))
    }
}

impl Inventory<'_> {
    pub fn of_this_machine() -> Self {
        Self { sysfs: Path::new("/sys"), udev: Path::new("/run/udev/data") }
    }

    pub fn beneath_device(&self, number: u64) -> Vec<Drive> {
        let (major, minor) = (rustix::fs::major(number), rustix::fs::minor(number));
        self.beneath(vec![self.sysfs.join(format!("dev/block/{major}:{minor}"))])
    }

    /// btrfs has no device number of a disk, and may span several.
    pub fn beneath_btrfs(&self, uuid: &str) -> Vec<Drive> {
        self.beneath(entries(&self.sysfs.join(format!("fs/btrfs/{uuid}/devices"))))
    }

    fn beneath(&self, mut nodes: Vec<PathBuf>) -> Vec<Drive> {
        let (mut seen, mut disks) = (BTreeSet::new(), BTreeSet::new());
        while let Some(link) = nodes.pop() {
            let Some(node) = link.canonicalize().ok().filter(|it| seen.insert(it.clone())) else {
                continue;
            };
            let lower = entries(&node.join("slaves"));
            // A mapping outlives its dead disk, and must not pass for a disk then.
            if !lower.is_empty() || node.join("dm").exists() || node.join("md").exists() {
                nodes.extend(lower);
            } else if node.join("partition").exists() {
                nodes.push(node.join(".."));
            } else {
                disks.insert(node);
            }
        }
        disks.iter().filter_map(|node| self.describe(node)).take(MOST_DRIVES).collect()
    }

    /// udev comes first, since it has asked the disk itself: sysfs cuts the model of a SATA disk
    /// short, and describes the enclosure of one on USB.
    fn describe(&self, node: &Path) -> Option<Drive> {
        let number = text(&node.join("dev"))?;
        let record = fs::read(self.udev.join(format!("b{number}"))).unwrap_or_default();
        let record = String::from_utf8_lossy(&record);
        let udev = |key: &str| {
            let prefix = format!("E:{key}=");
            trim_field(record.lines().find_map(|line| line.strip_prefix(&prefix))?)
        };
        let model = udev("ID_MODEL_ENC")
            .and_then(|model| trim_field(&unescape(&model)))
            .or_else(|| udev("ID_MODEL"))
            .or_else(|| text(&node.join("device/model")))
            .or_else(|| text(&node.join("device/name")));
        // The short one of a SAS disk is its world-wide name, and not the number on its label.
        let serial = udev("ID_SCSI_SERIAL")
            .or_else(|| udev("ID_SERIAL_SHORT"))
            .or_else(|| text(&node.join("device/serial")))
            .or_else(|| scsi_serial(node))
            .or_else(|| virtio_serial(node));
        // sysfs spells a slash in a device's name so.
        let name = node.file_name()?.to_string_lossy().replace('!', "/");
        Some(Drive::new(&format!("/dev/{name}"), model.as_deref(), serial.as_deref()))
    }
}

fn scsi_serial(node: &Path) -> Option<String> {
    let page = fs::read(node.join("device/vpd_pg80")).ok()?;
    trim_field(&String::from_utf8_lossy(page.get(VPD_HEADER..)?))
}

/// The kernel has all other attributes in memory, but asks the disk for this one, so it is read
/// once. A new disk under an old name has a new inode.
fn virtio_serial(node: &Path) -> Option<String> {
    static KNOWN: Mutex<BTreeMap<PathBuf, (u64, Option<String>)>> = Mutex::new(BTreeMap::new());
    let path = node.join("serial");
    let inode = path.metadata().ok()?.ino();
    if let Some((_, serial)) = KNOWN.lock().get(&path).filter(|known| known.0 == inode) {
        return serial.clone();
    }
    let serial = text(&path);
    KNOWN.lock().insert(path, (inode, serial.clone()));
    serial
}

fn entries(directory: &Path) -> Vec<PathBuf> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

fn text(path: &Path) -> Option<String> {
    trim_field(&String::from_utf8_lossy(&fs::read(path).ok()?))
}

/// Firmware pads its fields with spaces or zeros.
fn trim_field(field: &str) -> Option<String> {
    let field = field.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    (!field.is_empty()).then(|| field.chars().take(LONGEST_NAME).collect())
}

/// udev writes spaces and other unsafe bytes as `\x20`.
fn unescape(field: &str) -> String {
    let mut parts = field.split("\\x");
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        if let Some((digits, rest)) = part.split_at_checked(2)
            && let Ok(byte) = u8::from_str_radix(digits, 16)
        {
            bytes.push(byte);
            bytes.extend(rest.bytes());
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use rustix::fs::makedev;

    use super::*;

    /// A sysfs and a udev database, both in one directory.
    struct Machine(tempfile::TempDir);

    impl Machine {
        fn new() -> Self {
            let machine = Self(tempfile::tempdir().unwrap());
            for (node, number) in [
                ("sda", "8:0"),
                ("sda/sda1", "8:1"),
                ("sda/sda2", "8:2"),
                ("sdb", "8:16"),
                ("nvme0n1", "259:0"),
                ("vda", "254:0"),
                ("dm-0", "253:0"),
                ("md0", "9:0"),
            ] {
                machine.write(&format!("block/{node}/dev"), format!("{number}\n"));
                machine.link(&format!("dev/block/{number}"), node);
            }
            for marker in
                ["sda/sda1/partition", "sda/sda2/partition", "dm-0/dm/name", "md0/md/level"]
            {
                machine.write(&format!("block/{marker}"), "");
            }
            machine.write("block/sda/device/model", "WDC WD40EFRX-68N\n");
            machine.write("block/sda/device/vpd_pg80", b"\0\x80\0\x0c    WD-1234\0");
            machine.write("block/nvme0n1/device/model", "Samsung SSD 980   \n");
            machine.write("block/nvme0n1/device/serial", "S64D   \n");
            machine.write("block/vda/serial", "guest-1");
            machine
        }

        fn place(&self, path: &str) -> PathBuf {
            let path = self.0.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        }

        fn write(&self, path: &str, contents: impl AsRef<[u8]>) {
            fs::write(self.place(path), contents).unwrap();
        }

        fn link(&self, path: &str, node: &str) {
            let target = self.0.path().join("block").join(node);
            std::os::unix::fs::symlink(target, self.place(path)).unwrap();
        }

        fn inventory(&self) -> Inventory<'_> {
            Inventory { sysfs: self.0.path(), udev: self.0.path() }
        }

        fn beneath(&self, major: u32, minor: u32) -> Vec<String> {
            let drives = self.inventory().beneath_device(makedev(major, minor));
            drives.iter().map(Drive::to_string).collect()
        }
    }

    const SDA: &str = "/dev/sda, WDC WD40EFRX-68N, serial WD-1234";
    const NVME: &str = "/dev/nvme0n1, Samsung SSD 980, serial S64D";

    #[test]
    fn sysfs_alone_names_each_kind_of_disk() {
        let machine = Machine::new();
        assert_eq!(machine.beneath(8, 1), [SDA]);
        assert_eq!(machine.beneath(259, 0), [NVME]);
        assert_eq!(machine.beneath(254, 0), ["/dev/vda, serial guest-1"]);
        assert_eq!(machine.beneath(8, 16), ["/dev/sdb"]);
        assert!(machine.beneath(0, 41).is_empty());
    }

    #[test]
    fn udev_knows_better() {
        let machine = Machine::new();
        let model = r"E:ID_MODEL_ENC=WDC\x20WD40EFRX-68N32N0\x20\x20";
        machine.write("b8:0", format!("E:ID_MODEL=WDC_WD40\n{model}\nE:ID_SERIAL_SHORT=WD-9\n"));
        assert_eq!(machine.beneath(8, 1), ["/dev/sda, WDC WD40EFRX-68N32N0, serial WD-9"]);
        machine.write("b8:16", "E:ID_SERIAL_SHORT=5000c500\nE:ID_SCSI_SERIAL=Z1Z2\n");
        assert_eq!(machine.beneath(8, 16), ["/dev/sdb, serial Z1Z2"]);
    }

    #[test]
    fn mappings_and_btrfs_lead_to_each_of_their_disks_once() {
        let machine = Machine::new();
        machine.link("block/dm-0/slaves/md0", "md0");
        assert!(machine.beneath(253, 0).is_empty());
        machine.link("block/md0/slaves/sda1", "sda/sda1");
        machine.link("block/md0/slaves/sda2", "sda/sda2");
        machine.link("block/md0/slaves/sdz", "dead");
        assert_eq!(machine.beneath(253, 0), [SDA]);

        machine.link("fs/btrfs/uuid/devices/dm-0", "dm-0");
        machine.link("fs/btrfs/uuid/devices/nvme0n1", "nvme0n1");
        let drives = machine.inventory().beneath_btrfs("uuid");
        assert_eq!(drives.iter().map(Drive::to_string).collect::<Vec<_>>(), [NVME, SDA]);
    }

    #[test]
    fn garbage_from_firmware_is_cut_short() {
        let machine = Machine::new();
        machine.write("block/sdb/device/vpd_pg80", b"\0\x80");
        machine.write("block/sdb/device/model", [0xff; 4096]);
        machine.write("b8:16", "E:ID_MODEL_ENC=\\x\\xz\\x2é\\x20\nE:ID_SERIAL_SHORT=\n");
        let model = "\u{fffd}".repeat(LONGEST_NAME);
        assert_eq!(machine.beneath(8, 16), [format!("/dev/sdb, {model}")]);
    }
}
