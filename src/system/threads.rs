//! Runs blocking calls side by side, with a thread for each, so that a slow one holds up no other.

use std::panic::resume_unwind;
use std::sync::LazyLock;
use std::thread;

use futures_util::future::join_all;
use tokio::runtime::{Builder, Runtime};

/// Used only for its blocking threads, which come as they are needed and go when they are idle.
static KEEPER: LazyLock<Runtime> = LazyLock::new(|| {
    let built = Builder::new_current_thread().thread_name("kept").build();
    built.expect("a runtime without drivers takes nothing from the system")
});

/// Runs `work` on every item at once, and returns the results in order.
pub fn in_parallel<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let work = &work;
    thread::scope(|scope| {
        let mut items = items.into_iter();
        let last = items.next_back();
        let others: Vec<_> = items.map(|item| scope.spawn(move || work(item))).collect();
        let last = last.map(work);
        let joined = others.into_iter().map(|thread| thread.join());
        joined
            .map(|result| result.unwrap_or_else(|panic| resume_unwind(panic)))
            .chain(last)
            .collect()
    })
}

/// The same, for calls so short and frequent that starting threads would be much of their cost.
pub fn on_kept_threads<T: Send + 'static, R: Send + 'static>(
    items: Vec<T>,
    work: impl Fn(T) -> R + Copy + Send + 'static,
) -> Vec<R> {
    let mut items = items.into_iter();
    let last = items.next_back();
    let others: Vec<_> = items.map(|item| KEEPER.spawn_blocking(move || work(item))).collect();
    let last = last.map(work);
    let joined = KEEPER.block_on(join_all(others)).into_iter();
    joined
        .map(|result| result.unwrap_or_else(|error| resume_unwind(error.into_panic())))
        .chain(last)
        .collect()
}
