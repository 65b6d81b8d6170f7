//! Ctrl-C, `kill` and a closed terminal.

use std::sync::mpsc;

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

/// A shell reports a program that a signal has ended by this plus the signal's number.
const STATUS_BASE: i32 = 128;

pub fn watch() {
    let (ready, is_ready) = mpsc::channel::<()>();
    // The thread installs the handlers, since a signal that nobody waits for would be lost.
    super::spawn_watcher(move || {
        let wanted = [SIGINT, SIGTERM, SIGHUP].into_iter().filter(|&signal| !is_ignored(signal));
        let signals = Signals::new(wanted);
        drop(ready);
        if let Some(signal) = signals.ok().and_then(|mut signals| signals.forever().next()) {
            super::interrupt(STATUS_BASE + signal);
        }
    });
    let _ = is_ready.recv();
}

/// A run under `nohup` must outlive its terminal.
#[expect(unsafe_code, reason = "only the C library tells how a signal is handled")]
fn is_ignored(signal: i32) -> bool {
    // SAFETY: all zeros are a valid `sigaction`, and without a new action the call only fills it in.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(signal, std::ptr::null(), &mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}
