//! The one tokio runtime that networked members share. It starts on first use, so a volume of
//! directories never has its threads.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};

/// These threads only move bytes and encrypt them; coding and disk work happen elsewhere.
const MOST_THREADS: usize = 4;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    // This fails only if a provider is installed already, and ring is the only one linked.
    #[expect(deprecated, reason = "ring has no post-quantum key exchange, but builds far faster")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let threads =
        std::thread::available_parallelism().map_or(1, |count| count.get().min(MOST_THREADS));
    let built = Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("network")
        .enable_all()
        .build();
    built.expect("the system has threads and descriptors to spare")
});

/// The runtime, with ring installed as the TLS provider. Threads do not survive a fork, so a
/// daemon must detach before it calls this.
pub fn get() -> &'static Runtime {
    &RUNTIME
}

/// Runs `future` on the calling thread, which must not be running async code itself.
pub fn block_on<F: Future>(future: F) -> F::Output {
    get().block_on(future)
}
