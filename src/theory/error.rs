//! The one way in which the mathematics fails: it was asked something impossible.

/// Parameters that break a rule or a limit. The message names it.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(pub(super) String);

/// Returns an [`Error`] with the formatted message unless the rule holds.
macro_rules! require {
    ($rule:expr, $($message:tt)+) => {
        let holds: bool = $rule;
        if !holds {
            return Err($crate::theory::Error(format!($($message)+)));
        }
    };
}
pub(super) use require;

pub(super) fn positive(what: &str, value: f64) -> Result<(), Error> {
    require!(value.is_finite() && value > 0.0, "{what} must be more than zero, not {value}");
    Ok(())
}
