//! Whether enough members have answered to rule out a newer state of the volume.

use super::membership::Members;
use crate::code::Code;
use crate::member::{self, JournalId};

/// What a member has said about its root.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Root(JournalId),
    /// It visibly has none, and so no history to bring back.
    Blank,
    Damaged,
    Silent,
}

impl Answer {
    pub fn of(root: Result<JournalId, &member::Error>) -> Self {
        match root {
            Ok(id) => Self::Root(id),
            Err(member::Error::Missing) => Self::Blank,
            Err(member::Error::Damaged(_)) => Self::Damaged,
            Err(_) => Self::Silent,
        }
    }
}

/// Whatever was acknowledged is on k members, so it is safe to go on if fewer than k are silent.
/// Damaged roots count as answers as far as the code covers them. There is one for each member.
pub fn has_quorum(code: Code, members: &Members, answers: &[Answer]) -> bool {
    let votes = || members.iter().zip(answers).filter(|(member, _)| !member.fast);
    let count = |kind: Answer| votes().filter(|&(_, &answer)| answer == kind).count();
    let silent = count(Answer::Silent);
    let unknown = silent + count(Answer::Damaged);
    silent < code.data() && (unknown < code.data() || unknown <= code.parity())
}
