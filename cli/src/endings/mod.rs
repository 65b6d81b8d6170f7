//! Ends the program cleanly when a signal or a lack of memory cuts its work short.

mod memory;
#[cfg(unix)]
mod signals;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering};
use std::thread::sleep;
use std::time::Duration;

use crate::console;
use crate::job::{self, Job};
pub use memory::{affordable_threads, cap_memory};

/// Most failures are those of all ranks. Rank 0 gets this long to report one with all that it knows.
const HEAD_START: Duration = Duration::from_millis(500);
/// If rank 0 has not ended the job after this, another rank does.
const PATIENCE: Duration = Duration::from_secs(20);
/// How often rank 0 looks for the failures of others.
const INTERVAL: Duration = Duration::from_millis(50);

/// After a signal, a solve gets this long to stop by itself and leave its best result.
const GRACE: Duration = Duration::from_secs(5);

static HAS_GRACE: AtomicBool = AtomicBool::new(false);
/// The exit status of a signal that has come, or 0.
static INTERRUPTION: AtomicI32 = AtomicI32::new(0);

/// Runs some work that looks out for an [interruption](is_interrupted), if it `is_worth` waiting for.
pub fn with_grace<R>(is_worth: bool, work: impl FnOnce() -> R) -> R {
    HAS_GRACE.store(is_worth, Ordering::SeqCst);
    let result = work();
    HAS_GRACE.store(false, Ordering::SeqCst);
    result
}

pub fn is_interrupted() -> bool {
    INTERRUPTION.load(Ordering::SeqCst) != 0
}

pub fn end_if_interrupted() {
    if is_interrupted() {
        end("interrupted", INTERRUPTION.load(Ordering::SeqCst));
    }
}

fn interrupt(status: i32) {
    let has_grace = HAS_GRACE.load(Ordering::SeqCst);
    INTERRUPTION.store(status, Ordering::SeqCst);
    if has_grace {
        sleep(GRACE);
    }
    end_if_interrupted();
}

/// Call it once, before any work.
pub fn prepare() {
    memory::watch();
    #[cfg(unix)]
    signals::watch();
    // Without the handler, Ctrl-C still ends the program and earlier results stay whole.
    #[cfg(not(unix))]
    let _ = ctrlc::set_handler(|| interrupt(130));
}

/// Has rank 0 end the job when another rank fails, whatever it is waiting for itself.
pub fn listen_to(job: &'static dyn Job) {
    spawn_watcher(move || {
        loop {
            match job.received_failure() {
                Some((cause, status)) => end(&cause, status),
                None => sleep(INTERVAL),
            }
        }
    });
}

/// Gives the rank that knows the cause of a failure the time to report it.
pub fn wait_for_cause() {
    sleep(PATIENCE);
}

/// Removes the unfinished files, says why, and exits.
pub fn end(cause: &str, status: i32) -> ! {
    static FIRST: Mutex<()> = Mutex::new(());
    let _others_wait = FIRST.lock();
    let job = job::current();
    if let Some(job) = job.filter(|_| job::is_follower()) {
        sleep(HEAD_START);
        job.send_failure(cause, status);
        sleep(PATIENCE);
        console::speak_up();
    }
    rkopt_files::remove_unfinished();
    console::report_failure(cause);
    match job {
        Some(job) => job.abort(status),
        None => std::process::exit(status),
    }
}

/// Starts a thread that only waits. Without it the program still works, but ends less tidily.
fn spawn_watcher(watch: impl FnOnce() + Send + 'static) -> bool {
    const STACK: usize = 1 << 17;
    std::thread::Builder::new().stack_size(STACK).spawn(watch).is_ok()
}
