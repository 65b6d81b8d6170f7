//! Assembly and both solvers on the heat equation in one dimension, with gauss-3 and degree 5.

use criterion::{BenchmarkId, Criterion, criterion_group, criterion_main};
use rkopt::prelude::*;

fn solvers(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("heat");
    group.sample_size(10);
    for size in [8, 16, 32] {
        let space = Lagrange::new(Mesh::<f64>::unit_interval(size), 5).unwrap();
        let problem = Problem::new(space.laplacian().unwrap())
            .initial(space.interpolate(|x| (x[0] - 0.3).abs()))
            .terminal_target(space.interpolate(|x| x[0]))
            .control_weight(1e-3);
        let grid = TimeGrid::uniform(1.0, size).unwrap();
        let discretise = || problem.discretise(&Gauss(3), &grid).unwrap();

        group.bench_function(BenchmarkId::new("assemble", size), |bencher| {
            bencher.iter(|| discretise().assemble().unwrap());
        });
        for solver in [Solver::Direct, Solver::Iterative] {
            group.bench_function(BenchmarkId::new(format!("{solver:?}"), size), |bencher| {
                bencher.iter(|| discretise().solve(Options::new().solver(solver)).unwrap());
            });
        }
    }
}

criterion_group!(benches, solvers);
criterion_main!(benches);
