//! The JSON format. Values stay raw text, so that no number passes through `f64`.

use std::collections::BTreeMap;

use rkopt_core::text::line_at;
use rkopt_core::{Error, Result};
use serde_json::value::RawValue;

use super::entry::Entry;
use super::{Row, WrittenTableau};
use crate::tableau::require_stages;

const EMBEDDED: [&str; 4] = ["b_hat", "bhat", "b2", "b_embedded"];
const LABELS: [&str; 4] = ["name", "title", "comment", "order"];

pub(super) fn parse(text: &str) -> Result<WrittenTableau> {
    let object: BTreeMap<String, &RawValue> = serde_json::from_str(text).map_err(|cause| {
        let message = cause.to_string();
        Error::parse(message.split(" at line ").next().unwrap_or(&message)).at_line(cause.line())
    })?;
    let object: BTreeMap<_, _> =
        object.into_iter().map(|(key, value)| (key.to_lowercase(), value)).collect();
    let line = |value: &RawValue| {
        line_at(text.as_bytes(), value.get().as_ptr().addr() - text.as_ptr().addr())
    };
    let known = [&["a", "b", "c"][..], &EMBEDDED, &LABELS].concat();
    if let Some((name, value)) = object.iter().find(|(key, _)| !known.contains(&key.as_str())) {
        let known = known.into_iter().map(String::from).collect();
        return Err(Error::UnknownName { kind: "key".into(), name: name.clone(), known }
            .at_line(line(value)));
    }

    let list = |value| list(value).map_err(|error| error.at_line(line(value)));
    let required = |key: &str| {
        object.get(key).copied().ok_or_else(|| Error::parse(format!("the key `{key}` is missing")))
    };
    let entry = |value: &RawValue| {
        let unquoted =
            serde_json::from_str::<String>(value.get()).unwrap_or_else(|_| value.get().into());
        Entry::new(&unquoted).map_err(|error| error.at_line(line(value)))
    };
    let row = |value| {
        Ok(Row {
            line: line(value),
            node: None,
            entries: list(value)?.into_iter().map(entry).collect::<Result<_>>()?,
        })
    };

    let rows = list(required("a")?)?;
    require_stages(rows.len(), 1)?;
    let mut stages: Vec<Row> = rows.into_iter().map(row).collect::<Result<_>>()?;
    if let Some(&nodes) = object.get("c") {
        let nodes = row(nodes)?;
        rkopt_core::require::size("the length of c", nodes.entries.len(), stages.len())
            .map_err(|error| error.at_line(nodes.line))?;
        stages.iter_mut().zip(nodes.entries).for_each(|(stage, node)| stage.node = Some(node));
    }
    let b = required("b")?;
    let mut weights = match list(b)? {
        rows if rows.first().is_some_and(|first| first.get().starts_with('[')) => rows,
        _ => vec![b],
    };
    weights.extend(EMBEDDED.iter().filter_map(|&key| object.get(key)));
    WrittenTableau::new(
        stages,
        weights.into_iter().take(3).map(row).collect::<Result<_>>()?,
        Vec::new(),
    )
}

fn list(value: &RawValue) -> Result<Vec<&RawValue>> {
    serde_json::from_str(value.get()).map_err(|_| {
        Error::parse(format!(
            "expected a list, but found {}",
            rkopt_core::text::quoted(value.get())
        ))
    })
}
