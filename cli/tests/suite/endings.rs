//! A closed pipe, a full disk, a signal and a lack of memory end cleanly, and leave earlier results whole.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{BufRead, BufReader, Lines};
use std::process::{Child, ChildStderr, Command, Stdio};

use crate::support::Sandbox;

const SHORT: &str = "analyze gauss-2 --precision f64 --out out";

fn results(sandbox: &Sandbox) -> BTreeMap<OsString, Vec<u8>> {
    let entries = sandbox.path("out").read_dir().unwrap().map(Result::unwrap);
    entries.map(|entry| (entry.file_name(), std::fs::read(entry.path()).unwrap())).collect()
}

/// The program, started by a shell after these commands.
fn after(setup: &str, sandbox: &Sandbox, arguments: &str) -> Command {
    let mut shell = Command::new("sh");
    let script = format!("{setup}; exec \"$0\" {arguments}");
    shell.args(["-c", &script, env!("CARGO_BIN_EXE_rkopt")]).current_dir(sandbox.path(""));
    shell
}

/// A long run that has begun its work, with its lines of progress.
fn long_run(setup: &str, sandbox: &Sandbox) -> (Child, Lines<BufReader<ChildStderr>>) {
    let mut command = after(setup, sandbox, "paper --precision dd --out out");
    let mut run = command.stderr(Stdio::piped()).spawn().unwrap();
    let mut progress = BufReader::new(run.stderr.take().unwrap()).lines();
    progress.next().unwrap().unwrap();
    (run, progress)
}

fn send(signal: &str, run: &Child) {
    Command::new("sh").args(["-c", &format!("kill -{signal} {}", run.id())]).status().unwrap();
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
    let mut shell =
        after("trap '' XFSZ; ulimit -f 1", &sandbox, "analyze rk4 --precision f64 --out out");
    let output = shell.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("cannot write out/stability.svg"));
    assert_eq!(results(&sandbox), before);
}

#[test]
fn a_solve_outlives_a_failed_save_of_its_iterate() {
    let problem =
        "space.cells = 40\ntime.steps = 8\nterminal.target = 1\nstate.nonlinearity = 'y^3'";
    let sandbox = Sandbox::with_problem(problem);
    let mut shell = after("trap '' XFSZ; ulimit -f 1", &sandbox, "solve p.toml --resume saved");
    let output = shell.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && message.contains("cannot save the iterate"), "{message}");
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 1);
}

#[test]
fn signals_leave_the_earlier_results() {
    // A child inherits what a background job ignores, but not what is handled.
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGHUP] {
        let always = std::sync::Arc::new(true.into());
        signal_hook::flag::register_conditional_default(signal, always).unwrap();
    }
    let sandbox = Sandbox::new();
    sandbox.text(SHORT);
    let before = results(&sandbox);
    // Under `nohup` the first signal must not count.
    for (setup, signals, status) in
        [(":", "INT", 130), (":", "HUP", 129), ("trap '' HUP", "HUP TERM", 143)]
    {
        let (mut run, _progress) = long_run(setup, &sandbox);
        for signal in signals.split(' ') {
            send(signal, &run);
        }
        assert_eq!(run.wait().unwrap().code(), Some(status));
        assert_eq!(results(&sandbox), before);
    }
    let (mut run, _progress) = long_run(":", &sandbox);
    send("KILL", &run);
    run.wait().unwrap();
    assert_eq!(sandbox.path("out").read_dir().unwrap().count(), before.len() + 1);
    sandbox.text(SHORT);
    assert_eq!(results(&sandbox), before);
}

#[test]
#[cfg(target_os = "linux")]
fn a_cap_on_the_memory_gives_a_refusal() {
    let sandbox = Sandbox::new();
    sandbox.write("p.toml", "space.cells = [30, 30, 30]\ntime.steps = 4\ntracking.target = 'x'");
    let fine = if cfg!(feature = "mp") { "256" } else { "dd" };
    for (kib, precision) in [(20_000, "f64"), (40_000, "f64"), (80_000, "f64"), (40_000, fine)] {
        let arguments = format!("solve p.toml --json --out out --precision {precision}");
        let output = after(&format!("ulimit -d {kib}"), &sandbox, &arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{kib}: {output:?}");
        assert!(String::from_utf8_lossy(&output.stdout).contains("memory"));
        assert!(sandbox.path("out").read_dir().map_or(0, Iterator::count) == 0);
    }
}
