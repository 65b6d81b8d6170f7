//! Refuses work that cannot fit in memory, before any is spent on it.

use std::fs::read_to_string;

use crate::{Error, Real, Result};

/// Requests below this size are not worth a look at the system.
const SMALL: usize = 1 << 26;

/// The bytes that so many scalars take, with what they hold on the heap.
pub fn scalars<T: Real>(count: usize) -> usize {
    let heap = if std::mem::needs_drop::<T>() { T::PRECISION as usize / 8 + 16 } else { 0 };
    count.saturating_mul(size_of::<T>() + heap)
}

/// Fails if the system says that less than `bytes` is left. Only Linux says.
pub fn require(what: &str, bytes: usize) -> Result<()> {
    // No machine has this much, and sizes computed beyond it could overflow.
    const ADDRESSABLE: usize = usize::MAX >> 16;
    if bytes < SMALL {
        return Ok(());
    }
    match available().unwrap_or(ADDRESSABLE) {
        available if bytes > available => {
            Err(Error::OutOfMemory { name: what.into(), needed: bytes, available })
        }
        _ => Ok(()),
    }
}

/// The least of the free memory, and of what a control group or a resource limit leaves.
fn available() -> Option<usize> {
    let number = |file: &str, label: &str| -> Option<usize> {
        let text = read_to_string(file).ok()?;
        text.lines()
            .find_map(|line| line.strip_prefix(label))?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    let left = |limit: Option<usize>, used: &str| {
        Some(limit?.saturating_sub(number("/proc/self/status", used)? * 1024))
    };
    let bounds = [
        number("/proc/meminfo", "MemAvailable:").map(|kib| kib * 1024),
        left(number("/sys/fs/cgroup/memory.max", ""), "VmRSS:"),
        left(number("/sys/fs/cgroup/memory/memory.limit_in_bytes", ""), "VmRSS:"),
        left(number("/proc/self/limits", "Max address space"), "VmSize:"),
        left(number("/proc/self/limits", "Max data size"), "VmData:"),
    ];
    bounds.into_iter().flatten().min()
}
