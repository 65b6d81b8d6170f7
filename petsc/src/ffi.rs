//! All calls of PETSc, behind types that are safe to use.
#![allow(unsafe_code, reason = "PETSc has no crate")]

use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};
use std::sync::atomic::{AtomicBool, Ordering};

use mpi::ffi::MPI_Comm;
use mpi::raw::AsRaw;
use mpi::topology::{Communicator, SimpleCommunicator};
use rkopt::sprs::CsMat;
use rkopt::{Error, Result, Transpose};

/// Any of PETSc's objects. Its integers, enums and error codes are all `c_int`.
type Raw = *mut c_void;
type Text = *const c_char;
type Product = unsafe extern "C" fn(Raw, Raw, Raw) -> c_int;

/// A place for a truth value, which is a `c_int` before PETSc 3.24 and a `bool` from then on. Either
/// fits, and leaves the rest zero.
#[derive(Default)]
#[repr(transparent)]
struct Truth(c_int);

impl Truth {
    fn holds(&self) -> bool {
        self.0 != 0
    }
}

const DETERMINE: c_int = -1;
/// It leaves a setting as it is.
const DEFAULT: c_int = -2;
const MAT_COPY_VALUES: c_int = 1;
const MAT_INITIAL_MATRIX: c_int = 0;
const DIFFERENT_NONZERO_PATTERN: c_int = 0;
const NORM_INFINITY: c_int = 3;
const MAT_LOCAL: c_int = 1;
const MATOP_MULT: c_int = 3;
const PETSC_ERR_LIB: c_int = 76;
const QUIET_OPTIONS: [(&CStr, &CStr); 2] =
    [(c"-options_suppress_deprecated_warnings", c"true"), (c"-options_left", c"false")];

#[rustfmt::skip]
unsafe extern "C" {
    fn PetscInitialized(answer: *mut Truth) -> c_int;
    fn PetscInitializeNoArguments() -> c_int;
    fn PetscFinalize() -> c_int;
    fn PetscPushErrorHandler(handler: unsafe extern "C" fn(), context: Raw) -> c_int;
    fn PetscReturnErrorHandler();
    fn PetscErrorMessage(code: c_int, general: *mut Text, specific: *mut Text) -> c_int;
    fn PetscOptionsHasName(options: Raw, prefix: Text, name: Text, answer: *mut Truth) -> c_int;
    fn PetscOptionsSetValue(options: Raw, name: Text, value: Text) -> c_int;
    fn PetscOptionsClearValue(options: Raw, name: Text) -> c_int;
    fn PetscObjectReference(object: Raw) -> c_int;
    fn PetscObjectDestroy(object: *mut Raw) -> c_int;
    fn VecCreateMPIWithArray(comm: MPI_Comm, block: c_int, own: c_int, total: c_int, values: *const f64, made: *mut Raw) -> c_int;
    fn VecPlaceArray(vector: Raw, values: *const f64) -> c_int;
    fn VecResetArray(vector: Raw) -> c_int;
    fn VecGetArray(vector: Raw, values: *mut *mut f64) -> c_int;
    fn VecRestoreArray(vector: Raw, values: *mut *mut f64) -> c_int;
    fn VecGetArrayRead(vector: Raw, values: *mut *const f64) -> c_int;
    fn VecRestoreArrayRead(vector: Raw, values: *mut *const f64) -> c_int;
    fn MatCreateMPIAIJWithArrays(comm: MPI_Comm, rows: c_int, columns: c_int, all_rows: c_int, all_columns: c_int, starts: *const c_int, indices: *const c_int, values: *const f64, made: *mut Raw) -> c_int;
    fn MatCreateShell(comm: MPI_Comm, rows: c_int, columns: c_int, all_rows: c_int, all_columns: c_int, context: Raw, made: *mut Raw) -> c_int;
    fn MatShellSetOperation(matrix: Raw, operation: c_int, function: Product) -> c_int;
    fn MatShellSetContext(matrix: Raw, context: Raw) -> c_int;
    fn MatShellGetContext(matrix: Raw, context: *mut Raw) -> c_int;
    fn MatGetLocalSize(matrix: Raw, rows: *mut c_int, columns: *mut c_int) -> c_int;
    fn MatGetInfo(matrix: Raw, scope: c_int, info: *mut [f64; 10]) -> c_int;
    fn MatMult(matrix: Raw, x: Raw, out: Raw) -> c_int;
    fn MatMultTranspose(matrix: Raw, x: Raw, out: Raw) -> c_int;
    fn MatGetDiagonal(matrix: Raw, out: Raw) -> c_int;
    fn MatNorm(matrix: Raw, kind: c_int, norm: *mut f64) -> c_int;
    fn MatDuplicate(matrix: Raw, option: c_int, made: *mut Raw) -> c_int;
    fn MatTranspose(matrix: Raw, reuse: c_int, made: *mut Raw) -> c_int;
    fn MatAXPY(sum: Raw, factor: f64, term: Raw, pattern: c_int) -> c_int;
    fn MatPartitioningCreate(comm: MPI_Comm, made: *mut Raw) -> c_int;
    fn MatPartitioningSetAdjacency(partitioning: Raw, graph: Raw) -> c_int;
    fn MatPartitioningSetFromOptions(partitioning: Raw) -> c_int;
    fn MatPartitioningApply(partitioning: Raw, made: *mut Raw) -> c_int;
    fn ISGetIndices(set: Raw, indices: *mut *const c_int) -> c_int;
    fn ISRestoreIndices(set: Raw, indices: *mut *const c_int) -> c_int;
    fn KSPCreate(comm: MPI_Comm, made: *mut Raw) -> c_int;
    fn KSPSetOperators(solver: Raw, matrix: Raw, of_preconditioner: Raw) -> c_int;
    fn KSPSetOptionsPrefix(solver: Raw, prefix: Text) -> c_int;
    fn KSPSetFromOptions(solver: Raw) -> c_int;
    fn KSPSetUp(solver: Raw) -> c_int;
    fn KSPSolve(solver: Raw, rhs: Raw, x: Raw) -> c_int;
    fn KSPGetTolerances(solver: Raw, relative: *mut f64, absolute: *mut f64, divergence: *mut f64, iterations: *mut c_int) -> c_int;
    fn KSPSetTolerances(solver: Raw, relative: f64, absolute: f64, divergence: f64, iterations: c_int) -> c_int;
    fn KSPGetConvergedReason(solver: Raw, reason: *mut c_int) -> c_int;
    fn KSPGetIterationNumber(solver: Raw, iterations: *mut c_int) -> c_int;
    fn KSPGetPC(solver: Raw, preconditioner: *mut Raw) -> c_int;
    fn PCApply(preconditioner: Raw, x: Raw, out: Raw) -> c_int;
}

thread_local! {
    /// PETSc is not safe for threads, so only the one that started it may call it, until it finishes.
    static IS_RUNNING: Cell<bool> = const { Cell::new(false) };
    /// Destroying an object takes all ranks. One that fails alone must not wait for the others while
    /// it unwinds, so objects gather here until all ranks make the next one.
    static DROPPED: RefCell<Vec<Raw>> = const { RefCell::new(Vec::new()) };
}

/// Calls a function of PETSc, and returns early with its error.
macro_rules! call {
    ($function:ident($($argument:expr),*)) => {
        if !IS_RUNNING.get() {
            return Err(Error::unsupported("PETSc is not running on this thread"));
        }
        // SAFETY: PETSc runs, each object is alive, and each pointer is valid for the call.
        check(unsafe { $function($($argument),*) })?
    };
}

fn check(code: c_int) -> Result<()> {
    if code == 0 {
        return Ok(());
    }
    let [mut general, mut specific] = [null(); 2];
    // SAFETY: PETSc returns null or its own static texts.
    let texts = unsafe {
        PetscErrorMessage(code, &mut general, &mut specific);
        [specific, general].map(|text| if text.is_null() { c"" } else { CStr::from_ptr(text) })
    };
    let text = texts.into_iter().find(|text| !text.is_empty()).unwrap_or(c"no cause is given");
    Err(Error::unsupported(format!("PETSc failed: {}", text.to_string_lossy())))
}

/// Keeps Open MPI 4 from adding its own notice to the message of a program that aborts. It must be the
/// first thing that the program does.
pub fn silence_abort_notice() {
    const QUIET: &str = "OMPI_MCA_orte_execute_quiet";
    if std::env::var_os(QUIET).is_none() {
        // SAFETY: no other thread runs yet.
        unsafe { std::env::set_var(QUIET, "1") };
    }
}

/// Ends all ranks. The launcher of Open MPI 5 has no switch against its two notices of an abort, but
/// also ends the job if a rank just exits.
pub fn abort(status: c_int) -> ! {
    unsafe extern "C" {
        safe fn _exit(status: c_int) -> !;
    }
    if std::env::var_os("PRTE_LAUNCHED").is_some() {
        _exit(status);
    }
    SimpleCommunicator::world().abort(status)
}

/// Returns false if the program had initialised PETSc itself.
pub fn start() -> Result<bool> {
    static HAS_STARTED: AtomicBool = AtomicBool::new(false);
    if HAS_STARTED.swap(true, Ordering::SeqCst) {
        return Err(Error::unsupported("a process can start PETSc only once"));
    }
    IS_RUNNING.set(true);
    let mut is_initialised = Truth::default();
    call!(PetscInitialized(&mut is_initialised));
    if !is_initialised.holds() {
        // Signals are the program's business, and errors come back as values.
        call!(PetscOptionsSetValue(null_mut(), c"-no_signal_handler".as_ptr(), null()));
        // Its remarks on old or unused options would go to standard output, among the results.
        for (name, value) in QUIET_OPTIONS {
            call!(PetscOptionsSetValue(null_mut(), name.as_ptr(), value.as_ptr()));
        }
        call!(PetscInitializeNoArguments());
        call!(PetscPushErrorHandler(PetscReturnErrorHandler, null_mut()));
    }
    Ok(!is_initialised.holds())
}

pub fn finish(finalises: bool) -> Result<()> {
    destroy_dropped()?;
    if finalises {
        call!(PetscFinalize());
    }
    IS_RUNNING.set(false);
    Ok(())
}

fn destroy_dropped() -> Result<()> {
    for mut object in DROPPED.take() {
        call!(PetscObjectDestroy(&mut object));
    }
    Ok(())
}

fn world() -> MPI_Comm {
    SimpleCommunicator::world().as_raw()
}

/// An empty slice points nowhere, but a debug build of PETSc reads from each pointer to test it.
fn readable<E>(entries: *const E, length: usize) -> *const E {
    static SOMEWHERE: f64 = 0.0;
    if length == 0 { (&raw const SOMEWHERE).cast() } else { entries }
}

fn index(value: usize) -> Result<c_int> {
    let limit = c_int::MAX as usize;
    value.try_into().map_err(|_| Error::LimitExceeded {
        name: "an index of PETSc".into(),
        value,
        limit,
    })
}

/// Runs `work` with these options, where the user has not set them.
fn with_defaults(defaults: &[(&str, &str)], work: impl FnOnce() -> Result<()>) -> Result<()> {
    let text = |text: &str| CString::new(text).unwrap_or_default();
    let mut added = Vec::new();
    for (name, value) in defaults.iter().map(|(name, value)| (text(name), text(value))) {
        let mut is_set = Truth::default();
        call!(PetscOptionsHasName(null_mut(), null(), name.as_ptr(), &mut is_set));
        if !is_set.holds() {
            call!(PetscOptionsSetValue(null_mut(), name.as_ptr(), value.as_ptr()));
            added.push(name);
        }
    }
    let result = work();
    for name in added {
        call!(PetscOptionsClearValue(null_mut(), name.as_ptr()));
    }
    result
}

/// One reference to an object.
#[derive(Debug)]
struct Object(Raw);

impl Object {
    /// A place for a new object.
    fn next() -> Result<Self> {
        destroy_dropped().map(|()| Self(null_mut()))
    }
}

impl Drop for Object {
    fn drop(&mut self) {
        // After the thread's end there is nothing left to do.
        let _ = DROPPED.try_with(|dropped| dropped.borrow_mut().push(self.0));
    }
}

/// A vector without entries of its own.
#[derive(Debug)]
struct Vector {
    object: Object,
    length: usize,
}

impl Vector {
    fn new(length: usize) -> Result<Self> {
        let mut object = Object::next()?;
        call!(VecCreateMPIWithArray(world(), 1, index(length)?, DETERMINE, null(), &mut object.0));
        Ok(Self { object, length })
    }

    /// Lends it entries for one piece of work, which may write only to those from [`Self::writing`].
    fn lending(
        &self,
        values: *const f64,
        length: usize,
        work: impl FnOnce(Raw) -> Result<()>,
    ) -> Result<()> {
        rkopt::internal::require::size("the length of a vector", length, self.length)?;
        call!(VecPlaceArray(self.object.0, readable(values, length)));
        let result = work(self.object.0);
        call!(VecResetArray(self.object.0));
        result
    }

    fn reading(&self, x: &[f64], work: impl FnOnce(Raw) -> Result<()>) -> Result<()> {
        self.lending(x.as_ptr(), x.len(), work)
    }

    fn writing(&self, out: &mut [f64], work: impl FnOnce(Raw) -> Result<()>) -> Result<()> {
        self.lending(out.as_mut_ptr(), out.len(), work)
    }
}

/// Has PETSc apply an object to x.
fn apply(
    function: Product,
    object: Raw,
    [from, to]: [&Vector; 2],
    x: &[f64],
    out: &mut [f64],
) -> Result<()> {
    from.reading(x, |x| {
        to.writing(out, |out| {
            call!(function(object, x, out));
            Ok(())
        })
    })
}

/// A distributed matrix of PETSc on all ranks. It serves as M or A of a
/// [`PetscOperator`](crate::PetscOperator), and as a [`LinearMap`](rkopt::LinearMap).
#[derive(Debug)]
pub struct Matrix {
    object: Object,
    rows: Vector,
    columns: Vector,
}

impl Matrix {
    /// From this rank's rows, and its number of entries of a vector that the matrix multiplies. The
    /// columns count through the entries of rank 0, then those of rank 1, and so on.
    pub fn from_rows(rows: &CsMat<f64>, own_columns: usize) -> Result<Self> {
        if !rows.is_csr() {
            return Self::from_rows(&rows.to_csr(), own_columns);
        }
        let narrowed =
            |wide: &[usize]| wide.iter().map(|&value| index(value)).collect::<Result<Vec<_>>>();
        let starts = narrowed(&rows.proper_indptr())?;
        let indices = narrowed(rows.indices())?;
        let [own_rows, own_columns, columns] =
            [index(rows.rows())?, index(own_columns)?, index(rows.cols())?];
        let mut object = Object::next()?;
        call!(MatCreateMPIAIJWithArrays(
            world(),
            own_rows,
            own_columns,
            DETERMINE,
            columns,
            starts.as_ptr(),
            readable(indices.as_ptr(), indices.len()),
            readable(rows.data().as_ptr(), rows.data().len()),
            &mut object.0
        ));
        Self::new(object)
    }

    /// Takes a reference to a `Mat` of your own, which you may destroy afterwards.
    ///
    /// # Safety
    ///
    /// It must be an assembled `Mat` on all ranks of `MPI_COMM_WORLD`, from the PETSc that this crate
    /// links to. It must not change while rkopt uses it.
    pub unsafe fn from_raw(mat: *mut c_void) -> Result<Self> {
        if mat.is_null() {
            return Err(Error::unsupported("the matrix is a null pointer"));
        }
        call!(PetscObjectReference(mat));
        Self::new(Object(mat))
    }

    fn new(object: Object) -> Result<Self> {
        let [mut rows, mut columns] = [0; 2];
        call!(MatGetLocalSize(object.0, &mut rows, &mut columns));
        Ok(Self {
            object,
            rows: Vector::new(rows as usize)?,
            columns: Vector::new(columns as usize)?,
        })
    }

    pub(crate) fn own_shape(&self) -> (usize, usize) {
        (self.rows.length, self.columns.length)
    }

    pub(crate) fn multiply(&self, side: Transpose, x: &[f64], out: &mut [f64]) -> Result<()> {
        match side {
            Transpose::No => apply(MatMult, self.object.0, [&self.columns, &self.rows], x, out),
            Transpose::Yes => {
                apply(MatMultTranspose, self.object.0, [&self.rows, &self.columns], x, out)
            }
        }
    }

    pub(crate) fn own_diagonal(&self) -> Result<Vec<f64>> {
        let mut diagonal = vec![0.0; self.rows.length];
        self.rows.writing(&mut diagonal, |out| {
            call!(MatGetDiagonal(self.object.0, out));
            Ok(())
        })?;
        Ok(diagonal)
    }

    pub(crate) fn own_entries(&self) -> Result<usize> {
        const USED: usize = 2;
        let mut info = [0.0; 10];
        call!(MatGetInfo(self.object.0, MAT_LOCAL, &mut info));
        Ok(info[USED] as usize)
    }

    pub(crate) fn max_row_sum(&self) -> Result<f64> {
        let mut norm = 0.0;
        call!(MatNorm(self.object.0, NORM_INFINITY, &mut norm));
        Ok(norm)
    }

    pub(crate) fn transposed(&self) -> Result<Self> {
        let mut object = Object::next()?;
        call!(MatTranspose(self.object.0, MAT_INITIAL_MATRIX, &mut object.0));
        Self::new(object)
    }

    /// `self + factor · term`
    pub(crate) fn plus(&self, factor: f64, term: &Self) -> Result<Self> {
        let mut object = Object::next()?;
        call!(MatDuplicate(self.object.0, MAT_COPY_VALUES, &mut object.0));
        call!(MatAXPY(object.0, factor, term.object.0, DIFFERENT_NONZERO_PATTERN));
        Self::new(object)
    }

    /// A rank for each own vertex of the graph that this matrix is.
    pub(crate) fn partition(&self, defaults: &[(&str, &str)]) -> Result<Vec<u32>> {
        let [mut partitioning, mut set] = [Object::next()?, Object::next()?];
        call!(MatPartitioningCreate(world(), &mut partitioning.0));
        call!(MatPartitioningSetAdjacency(partitioning.0, self.object.0));
        with_defaults(defaults, || {
            call!(MatPartitioningSetFromOptions(partitioning.0));
            Ok(())
        })?;
        call!(MatPartitioningApply(partitioning.0, &mut set.0));
        let mut ranks = null();
        call!(ISGetIndices(set.0, &mut ranks));
        // SAFETY: the set has an entry for each own row.
        let owners = (0..self.rows.length).map(|row| unsafe { *ranks.add(row) } as u32).collect();
        call!(ISRestoreIndices(set.0, &mut ranks));
        Ok(owners)
    }
}

/// A product on slices of one length.
type Function<'a> = &'a mut dyn FnMut(&[f64], &mut [f64]) -> Result<()>;

struct Callback<'a> {
    function: Function<'a>,
    length: usize,
}

unsafe extern "C" fn call_back(matrix: Raw, x: Raw, out: Raw) -> c_int {
    let run = || {
        let (mut context, mut given, mut wanted) = (null_mut(), null(), null_mut());
        call!(MatShellGetContext(matrix, &mut context));
        call!(VecGetArrayRead(x, &mut given));
        call!(VecGetArray(out, &mut wanted));
        // SAFETY: only `FunctionKrylov::solve` lets PETSc call this. It has set the context, and the two
        // vectors are distinct and have its length.
        let result = unsafe {
            let Callback { function, length } = &mut *context.cast::<Callback>();
            function(
                std::slice::from_raw_parts(given, *length),
                std::slice::from_raw_parts_mut(wanted, *length),
            )
        };
        call!(VecRestoreArray(out, &mut wanted));
        call!(VecRestoreArrayRead(x, &mut given));
        result
    };
    if run().is_ok() { 0 } else { PETSC_ERR_LIB }
}

/// A Krylov method with its preconditioner.
pub struct Krylov {
    object: Object,
    vectors: [Vector; 2],
}

/// The same for a matrix that is a function.
pub struct FunctionKrylov {
    krylov: Krylov,
    shell: Object,
}

/// How a Krylov method has ended.
pub struct Ending {
    pub has_converged: bool,
    pub iterations: usize,
}

impl Krylov {
    pub fn new(matrix: &Matrix, tolerance: f64, defaults: &[(&str, &str)]) -> Result<Self> {
        Self::with_prefix(&matrix.object, matrix.rows.length, None, tolerance, defaults)
    }

    fn with_prefix(
        matrix: &Object,
        length: usize,
        prefix: Option<&CStr>,
        tolerance: f64,
        defaults: &[(&str, &str)],
    ) -> Result<Self> {
        let mut object = Object::next()?;
        call!(KSPCreate(world(), &mut object.0));
        call!(KSPSetOperators(object.0, matrix.0, matrix.0));
        call!(KSPSetOptionsPrefix(object.0, prefix.map_or(null(), CStr::as_ptr)));
        let krylov = Self { object, vectors: [Vector::new(length)?, Vector::new(length)?] };
        // As an option it would be ignored with `-ksp_type preonly`.
        krylov.set_tolerance(tolerance)?;
        krylov.configure(defaults).map(|()| krylov)
    }

    /// Reads the user's options, with these where there are none, and sets up what has changed.
    pub fn configure(&self, defaults: &[(&str, &str)]) -> Result<()> {
        with_defaults(defaults, || {
            call!(KSPSetFromOptions(self.object.0));
            call!(KSPSetUp(self.object.0));
            Ok(())
        })
    }

    /// The relative tolerance, and the most iterations.
    pub fn limits(&self) -> Result<(f64, usize)> {
        let (mut tolerance, mut iterations) = (0.0, 0);
        call!(KSPGetTolerances(
            self.object.0,
            &mut tolerance,
            null_mut(),
            null_mut(),
            &mut iterations
        ));
        Ok((tolerance, iterations as usize))
    }

    pub fn set_tolerance(&self, relative: f64) -> Result<()> {
        call!(KSPSetTolerances(self.object.0, relative, DEFAULT.into(), DEFAULT.into(), DEFAULT));
        Ok(())
    }

    pub fn precondition(&self, x: &[f64], out: &mut [f64]) -> Result<()> {
        let mut preconditioner = null_mut();
        call!(KSPGetPC(self.object.0, &mut preconditioner));
        apply(PCApply, preconditioner, self.vectors.each_ref(), x, out)
    }

    pub fn solve(&self, rhs: &[f64], x: &mut [f64]) -> Result<Ending> {
        apply(KSPSolve, self.object.0, self.vectors.each_ref(), rhs, x)?;
        let [mut reason, mut iterations] = [0; 2];
        call!(KSPGetConvergedReason(self.object.0, &mut reason));
        call!(KSPGetIterationNumber(self.object.0, &mut iterations));
        Ok(Ending { has_converged: reason > 0, iterations: iterations as usize })
    }
}

impl FunctionKrylov {
    /// The length must not be 0.
    pub fn new(
        length: usize,
        prefix: &CStr,
        tolerance: f64,
        defaults: &[(&str, &str)],
    ) -> Result<Self> {
        rkopt::internal::require::at_least("the length of a vector", length, 1)?;
        let mut shell = Object::next()?;
        let own = index(length)?;
        call!(MatCreateShell(world(), own, own, DETERMINE, DETERMINE, null_mut(), &mut shell.0));
        let krylov = Krylov::with_prefix(&shell, length, Some(prefix), tolerance, defaults)?;
        call!(MatShellSetOperation(shell.0, MATOP_MULT, call_back));
        Ok(Self { krylov, shell })
    }

    pub fn solve(&self, function: Function, rhs: &[f64], x: &mut [f64]) -> Result<Ending> {
        let mut callback = Callback { function, length: x.len() };
        call!(MatShellSetContext(self.shell.0, (&raw mut callback).cast()));
        self.krylov.solve(rhs, x)
    }
}
