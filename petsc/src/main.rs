//! `rkopt-mpi`: the command `solve` on the ranks of an MPI job.

use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use mpi::environment::{Threading, threading_support};
use mpi::topology::SimpleCommunicator;
use mpi::traits::{Communicator, CommunicatorCollectives, Destination, MatchedReceiveVec, Source};
use rkopt::Error;
use rkopt::internal::ranks::Ranks;
use rkopt_cli::Job;
use rkopt_petsc::{Petsc, World};

/// The tag of a message that holds an exit status and its cause.
const FAILURE: mpi::Tag = 2013;

/// Held while a thread looks for messages. Once it is true, MPI may be gone.
static IS_OVER: Mutex<bool> = Mutex::new(false);

struct Mpi;

impl Job for Mpi {
    fn ranks(&self) -> Arc<dyn Ranks<f64>> {
        Arc::new(World)
    }

    fn ranks_on_machine(&self) -> usize {
        SimpleCommunicator::world().split_shared(0).size() as usize
    }

    fn send_failure(&self, cause: &str, status: i32) {
        let message = [&[status as u8], cause.as_bytes()].concat();
        SimpleCommunicator::world().process_at_rank(0).send_with_tag(&message[..], FAILURE);
    }

    fn received_failure(&self) -> Option<(String, i32)> {
        let _running = IS_OVER.lock().ok().filter(|is_over| !**is_over)?;
        let world = SimpleCommunicator::world();
        let (message, _) = world
            .any_process()
            .immediate_matched_probe_with_tag(FAILURE)?
            .matched_receive_vec::<u8>();
        let (&status, cause) = message.split_first()?;
        Some((String::from_utf8_lossy(cause).into(), status.into()))
    }

    fn abort(&self, status: i32) -> ! {
        rkopt_petsc::abort(status)
    }
}

fn main() -> ExitCode {
    rkopt_petsc::silence_abort_notice();
    let mut running = None;
    let status = rkopt_cli::run_as_rank(&std::env::args_os().collect::<Vec<_>>(), || {
        running = Some(Petsc::start()?);
        match threading_support() {
            Threading::Multiple => Ok(&Mpi),
            _ => {
                Err(Error::unsupported("rkopt-mpi needs an MPI that supports MPI_THREAD_MULTIPLE"))
            }
        }
    });
    if let Some(petsc) = running {
        SimpleCommunicator::world().barrier();
        if status != 0 {
            Mpi.abort(status.into());
        }
        if let Ok(mut is_over) = IS_OVER.lock() {
            *is_over = true;
        }
        // The results are out, so a failure to finalise is of no consequence.
        let _ = petsc.finish();
    }
    status.into()
}
