//! A closed pipe, a full disk and Ctrl-C end cleanly, and leave earlier results whole.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::support::Sandbox;

const SHORT: &str = "analyze gauss-2 --precision f64 --out out";

fn results(sandbox: &Sandbox) -> BTreeMap<OsString, Vec<u8>> {
    let entries = sandbox.path("out").read_dir().unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap())).collect()
}

#[test]
fn a_closed_pipe_is_no_error() {
    let (sandbox, (reader, writer)) = (Sandbox::new(), std::io::pipe().unwrap());
    drop(reader);
    let output = sandbox.command("conditions --order 7").stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[test]
fn a_failed_write_leaves_the_earlier_results() {
    let sandbox = Sandbox::new();
    sandbox.text(SHORT);
    let before = results(&sandbox);
    let script = "trap '' XFSZ; ulimit -f 1; exec \"$0\" analyze rk4 --precision f64 --out out";
    let mut shell = Command::new("sh");
    shell.args(["-c", script, env!("CARGO_BIN_EXE_rkopt")]).current_dir(sandbox.path(""));
    let output = shell.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write out/stability.svg"));
    assert_eq!(results(&sandbox), before);
}

#[test]
fn an_interrupt_leaves_the_earlier_results() {
    let sandbox = Sandbox::new();
    sandbox.text(SHORT);
    let before = results(&sandbox);
    let mut command = sandbox.command("paper --precision dd --out out");
    let mut run = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.take().unwrap()).lines();
    progress.next().unwrap().unwrap();
    Command::new("sh").args(["-c", &format!("kill -INT {}", run.id())]).status().unwrap();
    assert_eq!(run.wait().unwrap().code(), Some(130));
    assert_eq!(results(&sandbox), before);
}
