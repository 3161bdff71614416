//! The paper's closing comparison: three ways to rebuild r nodes at the least storage.

use super::Parameters;
use super::error::{Error, positive, require};

/// The least traffic per newcomer, in the unit of the file's size.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// Each newcomer downloads from the survivors alone.
    pub individual: f64,
    /// Each rebuilt node helps those after it. This is the mean over the newcomers.
    pub one_by_one: f64,
    /// The newcomers download from the survivors and then exchange.
    pub cooperative: f64,
}

/// Compares ways to rebuild `lost` of `nodes`, where any `data` hold a file of `size`, each stores
/// the least that it can, and every node that can help does.
///
/// # Errors
///
/// If fewer than `data` nodes survive, if `size` is not positive, or as [`Parameters::new`].
pub fn compare(size: f64, nodes: usize, data: usize, lost: usize) -> Result<Comparison, Error> {
    positive("the size (B)", size)?;
    let survivors = nodes.saturating_sub(lost);
    require!(
        survivors >= data,
        "at least k nodes must survive (n - r >= k), but n = {nodes}, r = {lost} and k = {data}"
    );
    Parameters::new(data, survivors, lost)?;

    // The closed form of γ*(B/k).
    let least = |d: usize, r: usize| size * (d + r - 1) as f64 / (data * (d + r - data)) as f64;
    Ok(Comparison {
        individual: least(survivors, 1),
        one_by_one: (survivors..nodes).map(|d| least(d, 1)).sum::<f64>() / lost as f64,
        cooperative: least(survivors, lost),
    })
}
