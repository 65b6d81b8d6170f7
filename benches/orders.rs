//! Counts the conditions through order 12, and times the certification of Gauss at 256 bits.

use std::time::Instant;

use rkopt::prelude::*;
use rkopt::{Analysis, Condition, MAX_ORDER};

const A000238: [usize; 12] = [1, 1, 3, 8, 27, 91, 350, 1376, 5743, 24635, 108968, 492180];

fn peak_memory() -> String {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap_or("unknown").trim().into()
}

fn main() -> rkopt::Result<()> {
    for stages in [5, 6] {
        let start = Instant::now();
        let report = Analysis::new(&Gauss(stages).tableau::<Mp<256>>()?, MAX_ORDER)?;
        let order = report.control_order.expect("Gauss has positive weights");
        assert_eq!(order.value(), 2 * stages);
        println!(
            "gauss-{stages}: control order {order} in {:.2?}, peak memory {}",
            start.elapsed(),
            peak_memory()
        );
    }
    for (order, expected) in (1..).zip(A000238) {
        assert_eq!(Condition::of_order(order)?.len(), expected);
        println!("order {order}: {expected} conditions");
    }
    Ok(())
}
