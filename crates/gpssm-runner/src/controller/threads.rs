//! Threads that give way to the control loop.

/// Runs `work`, and all that it shares out, on threads that give way to the control loop, and that
/// leave it a core where there are several.
pub(crate) fn politely<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    let threads = std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
    match rayon::ThreadPoolBuilder::new().num_threads(threads).start_handler(|_| give_way()).build()
    {
        Ok(pool) => pool.install(work),
        Err(_) => work(),
    }
}

/// On Linux a batch thread keeps its share of the time, and never displaces another when it wakes. If
/// the system refuses, steps are only less even.
fn give_way() {
    #[cfg(target_os = "linux")]
    {
        use thread_priority::{NormalThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};
        let policy = ThreadSchedulePolicy::Normal(NormalThreadSchedulePolicy::Batch);
        // On this crate's scale, that is a niceness of zero.
        if let Ok(usual) = 48_u8.try_into().map(ThreadPriority::Crossplatform) {
            let thread = thread_priority::thread_native_id();
            let _ = thread_priority::set_thread_priority_and_policy(thread, usual, policy);
        }
    }
}
