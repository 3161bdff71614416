//! What a command can ask of a volume, whether a daemon has it open or the command itself.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::code::Code;
use crate::daemon::failure::Result;
use crate::daemon::passphrase_file;
use crate::exchange::Strategy;
use crate::member::{Access, Address};
use crate::pool::{self, Depth, Forecast, Pool, Replacement};
use crate::volume::Volume;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Request {
    Status {
        fresh: bool,
    },
    Activity,
    Sync,
    /// Asks for a second answer, once the volume is closed.
    #[serde(rename = "Farewell")]
    WaitForClose,
    IsClosing,
    /// Cuts the waits for members short, for a forced unmount.
    Hurry,
    Remount(Access),
    Repair(Option<Strategy>),
    Scrub,
    Add {
        members: Vec<Address>,
        key_file: Option<OsString>,
        #[serde(default)]
        fast: bool,
    },
    Replace {
        pairs: Vec<Replacement>,
        key_file: Option<OsString>,
        #[serde(default)]
        accept_rollback: bool,
    },
    Remove(Address),
    Reshape(Code),
    /// Takes only the parity of the code.
    FollowMembers(Code),
    Upgrade,
    Set(Vec<(String, String)>),
    TakeSnapshot(Option<String>),
    ListSnapshots,
    DeleteSnapshots(Vec<String>),
    Pause(bool),
    Offline(Address),
    Online(Address),
    /// What these changes would move: one, or several removals.
    Forecast(Vec<Request>),
    PassphraseFile,
}

pub fn execute(volume: &Volume, request: Request) -> Result<Value> {
    Ok(match request {
        Request::Status { fresh: true } => json!(volume.fresh_status()),
        Request::Status { fresh: false } => json!(volume.status()),
        Request::Activity => json!(volume.progress.current()),
        Request::Sync => {
            volume.pool().prober.probe(Depth::Quick);
            json!(volume.fs.sync()?)
        }
        Request::WaitForClose => Value::Null,
        Request::IsClosing => json!(volume.throttle.is_stopped()),
        Request::Hurry => json!(volume.pool().settings.dispatcher.hurry()),
        Request::Remount(access) => json!(volume.remount(access)?),
        Request::Repair(strategy) => json!(volume.repair(strategy)?),
        Request::Scrub => json!(volume.scrub()?),
        Request::Add { members, fast, .. } => {
            json!(volume.rearrange(false, |pool| pool.add(&members, fast))?)
        }
        Request::Replace { pairs, accept_rollback, .. } => {
            json!(volume.replace(&pairs, accept_rollback)?)
        }
        Request::Remove(member) => json!(volume.rearrange(false, |pool| pool.remove(&member))?),
        Request::Reshape(code) => json!(volume.rearrange(false, |pool| pool.reshape(code, false))?),
        Request::FollowMembers(code) => {
            json!(volume.rearrange(false, |pool| pool.reshape(code, true))?)
        }
        Request::Upgrade => json!(volume.upgrade()?),
        Request::Set(pairs) => json!(volume.set(&pairs)?),
        Request::TakeSnapshot(name) => json!(volume.fs.take_snapshot(name.as_deref(), None)?),
        Request::ListSnapshots => json!(volume.list_snapshots()),
        Request::DeleteSnapshots(names) => json!(volume.delete_snapshots(&names)?),
        Request::Pause(paused) => json!(volume.set_paused(paused)),
        Request::Offline(member) => json!(volume.take_offline(&member)?),
        Request::Online(member) => json!(volume.pool().bring_online(&member)?),
        Request::Forecast(changes) => json!(forecast(volume.pool(), &changes)?),
        Request::PassphraseFile => json!(passphrase_file::id()),
    })
}

fn forecast(pool: &Pool, changes: &[Request]) -> pool::Result<Forecast> {
    pool.prober.probe(Depth::Quick);
    let removed = |change: &Request| match change {
        Request::Remove(member) => Ok(member.clone()),
        _ => Err(pool::Error::Refused("there is no dry run of that".into())),
    };
    match changes {
        [Request::Add { members, fast, .. }] => pool.forecast_add(members, *fast),
        [Request::Replace { pairs, .. }] => pool.forecast_replace(pairs),
        [Request::Reshape(code)] => pool.forecast_reshape(*code, false),
        [Request::FollowMembers(code)] => pool.forecast_reshape(*code, true),
        _ => pool.forecast_remove(&changes.iter().map(removed).collect::<pool::Result<Vec<_>>>()?),
    }
}
