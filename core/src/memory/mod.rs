//! Refuses work that cannot fit in memory, before any is spent on it.

mod cgroup;

use std::fs::read_to_string;
use std::path::Path;
use std::sync::{LazyLock, OnceLock};

use crate::scalar::is_on_heap;
use crate::{Error, Real, Result};
use cgroup::ControlGroups;

/// Requests below this size are not worth a look at the system.
const SMALL: usize = 1 << 24;
const KIB: usize = 1024;

/// The resident bytes that this process allows itself.
static CAP: OnceLock<usize> = OnceLock::new();

/// The bytes that so many scalars take, with what they hold on the heap.
pub fn scalars<T: Real>(count: usize) -> usize {
    let heap = if is_on_heap::<T>() { T::precision() as usize / 8 + 16 } else { 0 };
    count.saturating_mul(size_of::<T>() + heap)
}

/// Fails if the system says that less than `bytes` is left. Only Linux says.
pub fn require(what: &str, bytes: usize) -> Result<()> {
    if bytes < SMALL && CAP.get().is_none() {
        return Ok(());
    }
    match available() {
        available if bytes > available => {
            Err(Error::OutOfMemory { name: what.into(), needed: bytes, available })
        }
        _ => Ok(()),
    }
}

/// The bytes that are left, as far as the system says.
pub fn available() -> usize {
    // No machine has this much, and sizes computed beyond it could overflow.
    const ADDRESSABLE: usize = usize::MAX >> 16;
    let bounds = [free(), left_in_control_groups(), left_by_resource_limits(), left_under_cap()];
    bounds.into_iter().flatten().min().unwrap_or(ADDRESSABLE)
}

/// For a program, once: no more than this is [`available`] to the whole process.
pub fn cap(bytes: usize) {
    CAP.get_or_init(|| bytes);
}

/// The bytes that this process holds.
pub fn resident() -> Option<usize> {
    number_in("/proc/self/status".as_ref(), "VmRSS:").map(|kib| kib * KIB)
}

pub fn left_under_cap() -> Option<usize> {
    Some(CAP.get()?.saturating_sub(resident().unwrap_or(0)))
}

fn free() -> Option<usize> {
    number_in("/proc/meminfo".as_ref(), "MemAvailable:").map(|kib| kib * KIB)
}

/// The bytes until the kernel kills a process of this control group, if the group has a limit.
pub fn left_in_control_groups() -> Option<usize> {
    static GROUPS: LazyLock<ControlGroups> = LazyLock::new(|| ControlGroups::find("/".as_ref()));
    GROUPS.left()
}

/// The bytes until an allocation fails, under `ulimit -v` or `ulimit -d`.
pub fn left_by_resource_limits() -> Option<usize> {
    let left = |(limit, used)| {
        let limit = number_in("/proc/self/limits".as_ref(), limit)?;
        Some(limit.saturating_sub(number_in("/proc/self/status".as_ref(), used)? * KIB))
    };
    [("Max address space", "VmSize:"), ("Max data size", "VmData:")]
        .into_iter()
        .filter_map(left)
        .min()
}

/// The number after the label that starts a line of a file.
fn number_in(file: &Path, label: &str) -> Option<usize> {
    number_after(&read_to_string(file).ok()?, label)
}

fn number_after(text: &str, label: &str) -> Option<usize> {
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}
