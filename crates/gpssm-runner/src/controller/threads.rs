//! Threads for a controller's longer work. They are not rayon's global ones, which a forked process lacks.

use rayon::ThreadPoolBuilder;

/// Runs `work`, and all that it shares out, on threads that give way to the control loop, and that
/// leave it a core where there are several. `RAYON_NUM_THREADS` bounds their number.
pub(crate) fn politely<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    let spare = std::thread::available_parallelism().map_or(1, |cores| (cores.get() - 1).max(1));
    let threads = spare.min(rayon::current_num_threads());
    on(ThreadPoolBuilder::new().num_threads(threads).start_handler(|_| give_way()), work)
}

/// The same on every core, for a loop that waits for the result.
pub(crate) fn urgently<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    on(ThreadPoolBuilder::new().num_threads(rayon::current_num_threads()), work)
}

fn on<R: Send>(threads: ThreadPoolBuilder, work: impl FnOnce() -> R + Send) -> R {
    match threads.build() {
        Ok(pool) => pool.install(work),
        Err(_) => work(),
    }
}

/// On Linux a batch thread keeps its share of the time, and never displaces another when it wakes. It keeps
/// its niceness too, unless that is below zero. If the system refuses, steps are only less even.
fn give_way() {
    #[cfg(target_os = "linux")]
    {
        use thread_priority::{NormalThreadSchedulePolicy, ThreadPriority, ThreadSchedulePolicy};
        let policy = ThreadSchedulePolicy::Normal(NormalThreadSchedulePolicy::Batch);
        let Some(own) = niceness() else { return };
        // The policy cannot be set without a priority, on a scale that runs the other way.
        let scale = (0..100_u8).rev().filter_map(|step| step.try_into().ok());
        let is_meek = |priority: &ThreadPriority| {
            priority.to_posix(policy).is_ok_and(|new| new >= own.max(0))
        };
        if let Some(priority) = scale.map(ThreadPriority::Crossplatform).find(is_meek) {
            let thread = thread_priority::thread_native_id();
            let _ = thread_priority::set_thread_priority_and_policy(thread, priority, policy);
        }
    }
}

/// This thread's, which is the 17th field after its name.
#[cfg(target_os = "linux")]
fn niceness() -> Option<i32> {
    let status = std::fs::read_to_string("/proc/thread-self/stat").ok()?;
    status.rsplit_once(')')?.1.split_whitespace().nth(16)?.parse().ok()
}

#[cfg(all(test, target_os = "linux"))]
#[test]
fn workers_keep_the_niceness_of_the_loop() {
    use thread_priority::{ThreadPriority, set_current_thread_priority};
    let under_nice = || {
        set_current_thread_priority(ThreadPriority::Crossplatform(10_u8.try_into().unwrap()))
            .unwrap();
        (niceness().unwrap(), politely(niceness).unwrap())
    };
    assert_eq!(std::thread::spawn(under_nice).join().unwrap(), (15, 15));
}
