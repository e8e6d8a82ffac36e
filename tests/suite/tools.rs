//! The multi-start and the gradient check.

use crate::common::*;
use crate::support::functions::kim;

#[test]
fn a_multi_start_lists_the_distinct_minima_lowest_first() {
    let (start, optimizer) = (
        Setup::double().point(&[0.0, 0.0]),
        defaults().init().with_bounds(Bounds::all(-6.0..=6.0)).unwrap(),
    );
    let search = |search: MultiStart, loss: fn(Tensor<1>) -> Tensor<1>| {
        let minima = search.minimize(&optimizer, &start, closure(loss)).unwrap();
        minima
            .found
            .iter()
            .map(|minimum| (numbers(minimum.result.val()), minimum.hits))
            .collect::<Vec<_>>()
    };
    let found = search(MultiStart::new(30, 5), kim);
    assert_eq!(found, search(MultiStart::new(30, 5), kim));
    assert_eq!((found.len(), found[0].1 + found[1].1), (2, 30));
    assert_close(&[found[0].0[0], found[1].0[0]], &[4.39390103568654, -2.98907601], 1e-8);

    let four_wells = |x: Tensor<1>| (x.square() - 2.0).square().sum() + 1.0;
    assert_eq!(
        [MultiStart::new(40, 0), MultiStart::new(40, 0).distinct_by_loss()]
            .map(|start| search(start, four_wells).len()),
        [4, 1]
    );
}

#[test]
fn a_multi_start_needs_a_region_and_a_run_that_converges() {
    let refusal = |search: MultiStart| {
        search
            .minimize(&defaults().init(), &Setup::double().point(&[0.0]), closure(|x| x.sqrt()))
            .unwrap_err()
            .to_string()
    };
    assert!(refusal(MultiStart::new(3, 0)).contains("needs a lower and an upper limit"));
    assert!(refusal(MultiStart::new(0, 0)).contains("`starts`"));
    assert!(
        refusal(MultiStart::new(3, 0).with_region(Bounds::all(-2.0..-1.0)))
            .contains("not finite at the start")
    );
}

#[test]
fn the_gradient_check_names_the_parameter_that_disagrees() {
    for setup in Setup::all() {
        let model = Net::new(&setup);
        let right = check_gradient(&model, Net::objective).unwrap();
        assert!(right.passed() && right.checked == 37, "{right}");
        let wrong = check_gradient(&model, |model| {
            let (id, (loss, mut gradients)) =
                (model.layers[2].bias.as_ref().unwrap().id, model.objective());
            gradients.register(id, gradients.get::<1>(id).unwrap() * 1.1);
            (loss, gradients)
        });
        assert_eq!(
            wrong
                .unwrap()
                .disagreements
                .iter()
                .map(|found| found.name.as_str())
                .collect::<Vec<_>>(),
            ["layers.2.bias"]
        );
        assert!(
            check_gradient(&setup.point(&[1e-12, 0.0]), closure(|x| (x * 1e12).sin().sum()))
                .unwrap()
                .passed()
        );
    }
}

#[test]
fn the_gradient_check_covers_every_element_of_a_large_tensor() {
    let hides_one =
        |x: Tensor<1>| x.clone().square().sum() + x.narrow(0, 501, 1).without_autodiff().autodiff();
    let check = check_gradient(&Setup::double().point(&[1.0; 1000]), closure(hides_one)).unwrap();
    assert!(check.to_string().contains("\n  value: the gradient is"), "{check}");
}
