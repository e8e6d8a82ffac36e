use burn::module::ParamGroup;
use burn::optim::{ModuleOptimizer, SgdConfig};

use crate::common::*;

fn rounds(optimizer: &mut ModuleOptimizer, model: Net, count: usize) -> Net {
    (0..count).fold(model, |model, _| optimizer.step(1.0, model.clone(), model.objective().1))
}

fn config() -> ConjugateGradientConfig {
    defaults().with_max_iter(2)
}

fn bound_to(model: &Net) -> ModuleOptimizer {
    config().init().into_optimizer(model, Net::objective).into()
}

#[test]
fn the_trait_gives_the_same_iterates_as_step() {
    for setup in Setup::all() {
        for method in METHODS {
            let (config, mut model) = (config().with_method(method), Net::new(&setup));
            model.layers[0].bias = model.layers[0]
                .bias
                .take()
                .map(|bias| if method == Method::DaiYuan { bias.no_grad() } else { bias });
            let (mut direct, mut twin) = (config.init(), model.clone());
            let mut wrapped = config.init().into_optimizer(&model, Net::objective).into();
            for _ in 0..3 {
                model = rounds(&mut wrapped, model, 1);
                (twin, _) = direct.step(1.0, twin, Net::objective);
                assert_eq!(model.numbers(), twin.numbers(), "{method:?}");
            }
        }
    }
}

#[test]
fn a_record_carries_the_whole_state() {
    for setup in Setup::all() {
        let mut optimizer = bound_to(&Net::new(&setup));
        let model = rounds(&mut optimizer, Net::new(&setup), 3);
        let mut resumed =
            bound_to(&Net::new(&setup)).from_bytes(optimizer.into_bytes().unwrap()).unwrap();
        assert_eq!(
            rounds(&mut resumed, model.clone(), 3).numbers(),
            rounds(&mut optimizer, model, 3).numbers()
        );
    }
}

/// The fixtures were saved after three rounds.
#[test]
fn a_version_1_record_opens_whole() {
    let start = Net::new(&Setup::double());
    let (sender, iterations) = std::sync::mpsc::channel();
    let objective = Net::objective.watch(move |progress, _: &Net| {
        sender.send(progress.iteration).unwrap();
        std::ops::ControlFlow::Continue(())
    });
    let mut optimizer = ModuleOptimizer::from(config().init().into_optimizer(&start, objective))
        .load(fixture("trait-v1.bpk"))
        .unwrap();
    let model = start.load_file(fixture("trait-model.bpk"));
    assert!(rounds(&mut optimizer, model.clone(), 1).objective().0 < model.objective().0);
    assert_eq!(iterations.try_iter().collect::<Vec<_>>(), [7, 8]);
}

#[test]
fn a_change_by_the_caller_is_never_lost() {
    let setup = Setup::double();
    let handle = config().init().into_optimizer(&Net::new(&setup), Net::objective);
    let (mut optimizer, mut direct) = (ModuleOptimizer::from(handle.clone()), config().init());
    let mut model = rounds(&mut optimizer, Net::new(&setup), 1);
    direct.step(1.0, Net::new(&setup), Net::objective);

    model.layers[2].bias =
        model.layers[2].bias.take().map(|bias| bias.map(|_| setup.tensor(&[5.0]).require_grad()));
    handle.sync(&model);
    let expected = direct.step(1.0, model.clone(), Net::objective).0.numbers();
    let mut model = rounds(&mut optimizer, model, 1);
    assert_eq!(model.numbers(), expected);

    model.layers[2].bias =
        model.layers[2].bias.take().map(|bias| bias.map(|_| setup.tensor(&[-5.0]).require_grad()));
    let model = rounds(&mut optimizer, model, 1);
    assert_eq!(model.numbers().last(), Some(&-5.0));
    assert_eq!(rounds(&mut optimizer, model, 1).objective().0, handle.report().unwrap().loss);
}

#[test]
fn tensors_of_another_group_are_held_fixed() {
    let start = Net::new(&Setup::double());
    let others = [start.layers[0].weight.id, start.layers[0].bias.as_ref().unwrap().id];
    let own = start.layers[1..]
        .iter()
        .flat_map(|layer| [layer.weight.id, layer.bias.as_ref().unwrap().id])
        .collect();
    let handle = config().init().into_optimizer(&start, Net::objective);
    let mut optimizer =
        SgdConfig::new().init().with_group(ParamGroup::from_ids(own), handle.clone(), None);
    let mut model = start.clone();
    for _ in 0..10 {
        let mut gradients = model.clone().objective().1;
        let _ = (gradients.remove::<2>(others[0]), gradients.remove::<1>(others[1]));
        model = optimizer.step(1.0, model, gradients);
    }
    assert_eq!(model.numbers()[..12], start.numbers()[..12]);
    assert_eq!(model.clone().objective().0, handle.report().unwrap().loss);
    assert!(model.objective().0 < 0.5 * start.objective().0);
}

#[test]
fn an_unknown_tensor_is_left_alone_and_reported() {
    let setup = Setup::double();
    let handle = config().init().into_optimizer(&Net::new(&setup), Net::objective);
    let stranger = setup.point(&[1.0; 9]);
    let gradients = closure(|x| x.square().sum())(stranger.clone()).1;
    assert_eq!(
        numbers(ModuleOptimizer::from(handle.clone()).step(1.0, stranger, gradients).val()),
        [1.0; 9]
    );
    assert!(handle.report().unwrap().to_string().contains("shape [9]"));
}

#[test]
fn tied_weights_are_refused() {
    let shared = Setup::double().point(&[0.0]);
    let model = vec![shared.clone(), shared];
    let objective = |m: Vec<Point>| {
        with_gradients(&m, (m[0].val() - 1.0).square() + (m[1].val() - 4.0).square() * 2.0)
    };
    let handle = defaults().init().into_optimizer(&model, objective);
    let model = ModuleOptimizer::from(handle.clone()).step(1.0, model.clone(), objective(model).1);
    assert!(model.iter().all(|param| numbers(param.val()) == [0.0]));
    let error = handle.report().unwrap().error.unwrap();
    assert!(error.contains("`0` are tied") && error.contains("`minimize`"), "{error}");
}

#[test]
fn clones_that_step_their_own_copies_are_refused() {
    let start = Net::new(&Setup::double());
    for shared_rounds in [0, 2] {
        let handle = config().init().into_optimizer(&start, Net::objective);
        let mut first = ModuleOptimizer::from(handle.clone());
        let model = rounds(&mut first, start.clone(), shared_rounds);
        let mut second = first.clone();
        let ahead = rounds(&mut first, model.clone(), 1);
        assert_eq!(rounds(&mut second, model.clone(), 1).numbers(), model.numbers());
        assert_eq!(rounds(&mut first, ahead.clone(), 1).numbers(), ahead.numbers());
        assert!(handle.report().unwrap().error.unwrap().contains("`Sharded`"));

        handle.sync(&ahead);
        assert_eq!(rounds(&mut first, ahead, 1).objective().0, handle.report().unwrap().loss);
    }
}

#[test]
fn a_clone_may_take_over_from_the_original() {
    let start = Net::new(&Setup::double());
    let mut optimizer = bound_to(&start);
    let model = rounds(&mut optimizer, start.clone(), 1);
    let model = rounds(&mut optimizer.clone(), model, 1);
    assert_eq!(
        rounds(&mut optimizer, model, 1).numbers(),
        rounds(&mut bound_to(&start), start.clone(), 3).numbers()
    );
}
