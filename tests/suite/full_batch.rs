//! Chunks, shards, and watching a run.

use std::ops::{ControlFlow, Range};
use std::sync::{Arc, Barrier};
use std::time::Duration;

use crate::common::*;

const PIECES: [Range<usize>; 3] = [0..17, 17..34, 34..40];

fn mean_loss(model: &Net, rows: Range<usize>) -> (Tensor<1>, usize) {
    (model.loss(rows.clone()), rows.len())
}

fn assert_equals_one_batch(setup: &Setup, objective: &mut dyn Objective<Net>) {
    let model = Net::new(setup);
    let flat = |(loss, gradients): (f64, GradientsParams)| {
        [vec![loss], numbers(gradients.get::<2>(model.layers[0].weight.id).unwrap())].concat()
    };
    let (whole, pieces) =
        (flat(model.clone().objective()), flat(objective.evaluate(model.clone()).unwrap()));
    assert_close(&pieces, &whole, if setup.dtype == DType::F64 { 1e-7 } else { 1e-4 });
    assert_close(&pieces[..1], &whole[..1], if setup.dtype == DType::F64 { 1e-14 } else { 1e-6 });
}

#[test]
fn chunks_and_shards_equal_the_single_batch() {
    for setup in Setup::all() {
        assert_equals_one_batch(&setup, &mut Chunked::new(|| PIECES, mean_loss));
        // Each shard waits for the others, so this ends only if they run at the same time.
        let barrier = Arc::new(Barrier::new(3));
        let shards = [Device::flex(), Device::ndarray(), Device::flex()].into_iter().zip(PIECES);
        let loss = move |model: &Net, rows: &Range<usize>| {
            barrier.wait();
            mean_loss(model, rows.clone())
        };
        assert_equals_one_batch(&setup, &mut Sharded::new(shards, loss).unwrap());
    }
}

#[cfg(feature = "train")]
#[test]
fn a_data_loader_equals_the_single_batch() {
    use burn::data::dataloader::{DataLoaderBuilder, batcher::Batcher};

    struct Rows;
    impl Batcher<usize, Range<usize>> for Rows {
        fn batch(&self, rows: Vec<usize>, _: &Device) -> Range<usize> {
            rows[0]..rows[0] + rows.len()
        }
    }
    let loader = DataLoaderBuilder::new(Rows)
        .batch_size(17)
        .build(burn::data::dataset::InMemDataset::new((0..40).collect()));
    assert_equals_one_batch(&Setup::double(), &mut Chunked::from_loader(loader, mean_loss));
}

#[test]
fn shards_keep_tied_weights_tied() {
    let shared = Setup::double().point(&[1.0]);
    let mut sharded = Sharded::new([(Device::ndarray(), ())], |m: &Vec<Point>, ()| {
        (m[0].val() * 2.0 + m[1].val() * 3.0, 1)
    })
    .unwrap();
    assert_eq!(
        numbers(
            sharded
                .evaluate(vec![shared.clone(), shared.clone()])
                .unwrap()
                .1
                .get::<1>(shared.id)
                .unwrap()
        ),
        [5.0]
    );
}

#[test]
fn shards_get_plain_tensor_fields_too() {
    let setup = Setup::double();
    let loss = |(weight, constant): &(Point, Tensor<1>), (): &()| {
        ((weight.val() - constant.clone()).square(), 1)
    };
    let mut sharded = Sharded::new([(Device::ndarray(), ())], loss).unwrap();
    let start = (setup.point(&[0.0]), setup.tensor(&[3.0]));
    let ((weight, constant), report) = defaults().init().minimize_with(start, &mut sharded);
    assert!(report.converged() && constant.device() == setup.device, "{report}");
    assert_close(&numbers(weight.val()), &[3.0], 1e-12);
}

#[test]
fn a_failing_source_ends_the_run_with_the_best_model() {
    let (start, mut passes) = (Net::new(&Setup::double()), 0);
    let source = move || {
        passes += 1;
        PIECES.map(
            |rows| if passes > 6 && rows.start > 0 { Err("the disk is gone") } else { Ok(rows) },
        )
    };
    let (model, report) =
        defaults().init().minimize_with(start.clone(), &mut Chunked::try_new(source, mean_loss));
    assert_eq!(report.error.as_deref(), Some("chunk 1 could not be read: the disk is gone"));
    assert!(
        report.loss < start.clone().objective().0
            && is_close(&[model.objective().0], &[report.loss], 1e-12)
    );

    let (_, report) =
        defaults().init().minimize_with(start.clone(), &mut Chunked::new(Vec::new, mean_loss));
    assert_eq!(report.error.as_deref(), Some("the data has no rows"));
    let silent = |_: &Net, (): &()| loop {
        std::thread::park();
    };
    let (_, report) = defaults().init().minimize_with(
        start,
        &mut Sharded::new([(Device::flex(), ())], silent)
            .unwrap()
            .with_timeout(Duration::from_millis(20)),
    );
    assert!(report.to_string().contains("shard 0 did not answer"), "{report}");
}

#[test]
fn a_callback_sees_each_iteration_and_can_stop_the_run() {
    let (mut history, mut optimizer) = (History::new(), defaults().init());
    let callback = |progress: &Progress, model: &Net| {
        assert_eq!(model.clone().objective().0, progress.loss);
        history.record(progress);
        if progress.iteration == 4 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    };
    let (model, report) =
        optimizer.minimize_with(Net::new(&Setup::double()), &mut Net::objective.watch(callback));
    assert_eq!(
        (report.stop, report.iterations, model.objective().0),
        (Stop::Interrupted, 4, history.iterations[3].loss)
    );
    assert_eq!(
        serde_json::from_str::<History>(&serde_json::to_string(&history).unwrap()).unwrap(),
        history
    );

    let stored: History =
        serde_json::from_str(&std::fs::read_to_string(fixture("history-v1.json")).unwrap())
            .unwrap();
    assert_eq!((stored.iterations[1].evaluations, stored.iterations[1].loss), (4, -0.5));
    #[cfg(feature = "plot")]
    for history in [history, stored, History::new()] {
        let file = tempfile::NamedTempFile::new().unwrap();
        history.plot(file.path()).unwrap();
        assert!(std::fs::read_to_string(file.path()).unwrap().contains("gradient norm"));
    }
}

#[test]
fn budgets_and_a_target_end_the_run() {
    let run = |config| Setup::double().minimize(&config, &[-1.2, 1.0], rosenbrock).1;
    let report = run(defaults().with_time_budget(Duration::ZERO));
    assert!(
        report.stop == Stop::TimeLimit
            && report.evaluations == 1
            && is_close(&[report.loss], &[24.2], 1e-12)
    );
    let report = run(defaults().with_evaluation_budget(7));
    assert_eq!((report.stop, report.evaluations), (Stop::EvaluationLimit, 7));
    let report = run(defaults().with_target_loss(1.0));
    assert!(report.stop == Stop::TargetLoss && (0.1..=1.0).contains(&report.loss));
}
