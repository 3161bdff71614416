//! The parts of a status that the command and the status page put in the same words.

use super::report::{Condition, MemberStatus, Status};
use super::stalls::Duty;
use crate::pool::State;

impl Status {
    /// Whether the data is safe.
    pub fn verdict(&self) -> String {
        let margin = match self.can_lose {
            0 => "all data is readable, but the loss of one more member would lose some".into(),
            1 => "all data is safe, and any 1 member may be lost".into(),
            more => format!("all data is safe, and any {more} members may be lost"),
        };
        if self.state == Condition::Unavailable {
            "some data cannot be read with the members at hand".into()
        } else if self.stalled.iter().any(|stall| stall.job <= Duty::Save) {
            format!("changes cannot be saved; {margin}")
        } else {
            margin
        }
    }
}

impl MemberStatus {
    /// A line for each disk. The device name of one that is away may have passed to another.
    pub fn disk_lines(&self) -> impl Iterator<Item = String> {
        let is_away = matches!(self.state, State::Offline | State::Foreign);
        let tense = if is_away { "last seen as " } else { "" };
        self.disks.iter().map(move |disk| format!("{tense}{disk}"))
    }
}
