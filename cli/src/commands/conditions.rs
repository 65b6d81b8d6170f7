//! `rkopt conditions`: the order conditions of one order.

use rkopt::Condition;
use serde_json::{Value, json};

use crate::console::Report;
use crate::failure::Result;

#[derive(clap::Args)]
pub struct Arguments {
    /// The order, from 1 to 12
    #[arg(long)]
    order: usize,

    /// Print an `align*` environment
    #[arg(long)]
    latex: bool,
}

pub fn run(arguments: &Arguments, as_json: bool) -> Result<Report> {
    let conditions = Condition::of_order(arguments.order)?;
    let (count, classical) =
        (conditions.len(), conditions.iter().filter(|c| c.is_classical()).count());
    let kind =
        |condition: &Condition| if condition.is_classical() { "classical" } else { "additional" };
    // Order twelve has half a million conditions, so only the form that is asked for is made.
    if as_json {
        let entry = |c: &Condition| json!({ "latex": c.latex(), "value": c.value_text(), "classical": c.is_classical() });
        let mut json = json!({ "order": arguments.order, "count": count, "classical": classical });
        json["conditions"] = conditions.iter().map(entry).collect();
        return Ok(Report::new(String::new(), json));
    }
    let heading = format!(
        "Order {}: {count} in all, {classical} classical. c_i = sum_j a_ij and d_j = sum_i b_i a_ij.",
        arguments.order
    );
    let text = if arguments.latex {
        let line = |condition: &Condition| {
            let value = match condition.value() {
                (above, 1) => above.to_string(),
                (above, below) => format!(r"\frac{{{above}}}{{{below}}}"),
            };
            format!(r"  {} &= {value} && \text{{{}}}", condition.latex(), kind(condition))
        };
        let lines: Vec<String> = conditions.iter().map(line).collect();
        format!("% {heading}\n\\begin{{align*}}\n{}\n\\end{{align*}}", lines.join(" \\\\\n"))
    } else {
        heading
            + "\n"
            + &conditions.iter().map(|c| format!("\n{:12}{c}", kind(c))).collect::<String>()
    };
    Ok(Report::new(text, Value::Null))
}
