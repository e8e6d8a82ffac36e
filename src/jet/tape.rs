//! Records the dense layers that jets pass through, so that one backward pass gives every row of a Jacobian.
//!
//! A tracked tensor of zeros is added to each output. Its gradient holds a `δ` for every point, and that point's
//! derivative by the weights is `input ⊗ δ`, summed over the value and the derivatives carried.

use std::cell::RefCell;

use burn::module::ParamId;
use burn::nn::Linear;
use burn::tensor::Tensor;

use super::components::Components;

/// One product with a layer's weight.
pub(crate) struct LayerUse {
    pub weight: ParamId,
    /// With the number of leading rows that it is added to.
    pub bias: Option<(ParamId, usize)>,
    /// It has one row if it is the same at every point.
    pub input: Tensor<2>,
    pub zeros: Tensor<2>,
}

thread_local! {
    static TAPE: RefCell<Option<Vec<LayerUse>>> = const { RefCell::new(None) };
}

/// Runs `work`, and returns what its jets did on this thread.
pub(crate) fn record<T>(work: impl FnOnce() -> T) -> (T, Vec<LayerUse>) {
    /// Puts the earlier state back, after a panic too.
    struct Restore(Option<Vec<LayerUse>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            TAPE.set(self.0.take());
        }
    }
    let _restore = Restore(TAPE.replace(Some(Vec::new())));
    (work(), TAPE.take().unwrap_or_default())
}

/// The `output` of a `layer` for this `input`, with the zeros added if a tape is running.
pub(super) fn recorded(layer: &Linear, input: &Components, output: Components) -> Components {
    if TAPE.with_borrow(Option::is_none) || !output.value.is_autodiff() {
        return output;
    }
    let [points, width] = output.value.dims();
    let add_zeros = |input: &Tensor<2>, output: &Tensor<2>, has_bias: bool| {
        let shape = [points.max(output.dims()[0]), width];
        let zeros = Tensor::zeros(shape, (&output.device(), output.dtype())).require_grad();
        let bias = layer.bias.as_ref().filter(|_| has_bias).map(|bias| (bias.id, points));
        let (weight, input) = (layer.weight.id, input.clone().without_autodiff());
        let own = LayerUse { weight, bias, input, zeros: zeros.clone() };
        // The tape is not borrowed during a tensor operation, in which rayon may run another fit on this thread.
        TAPE.with_borrow_mut(|tape| tape.as_mut().map(|tape| tape.push(own)));
        output.clone() + zeros
    };
    if let Some((from, to)) = input.stack.as_ref().zip(output.stack.as_ref()) {
        return output.with_stack(add_zeros(from, to, true));
    }
    let value = add_zeros(&input.value, &output.value, true);
    let pairs = input.derivatives.iter().zip(&output.derivatives);
    let derivatives =
        pairs.map(|(from, to)| Some(add_zeros(from.as_ref()?, to.as_ref()?, false))).collect();
    Components { value, derivatives, ..output.clone() }
}
