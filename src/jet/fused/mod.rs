//! A dense layer and `tanh` on flex, each as one operation of Burn's autodiff on a stack: the value of a jet
//! with its derivatives under it. Written in tensor operations, a layer passes over memory some forty times.

mod tanh;

use burn::backend::ops::FloatTensorOps;
use burn::backend::tensor::FloatTensor;
use burn::backend::{Flex, TensorMetadata};
use burn::tensor::{DType, Tensor, TensorData};
use burn_autodiff::Autodiff;
use burn_autodiff::checkpoint::base::Checkpointer;
use burn_autodiff::checkpoint::strategy::NoCheckpointing;
use burn_autodiff::grads::Gradients;
use burn_autodiff::ops::{Backward, Ops, OpsKind};

use super::components::Components;
use tanh::{Float, Products, TanhPass};

type Plain = FloatTensor<Flex>;
type Tracked = FloatTensor<Autodiff<Flex>>;

/// None on another device, without autodiff, with gradient checkpointing, or in half precision.
fn primitive<const D: usize>(tensor: &Tensor<D>) -> Option<Tracked> {
    matches!(tensor.dtype(), DType::F32 | DType::F64).then_some(())?;
    tensor.clone().try_into_primitive::<Autodiff<Flex>>().ok()
}

fn plain<E: Float>(values: Vec<E>, shape: impl Into<burn::tensor::Shape>) -> Plain {
    Plain::from_data(TensorData::new(values, shape))
}

/// Of a contiguous tensor.
fn elements<E: Float>(tensor: &Plain) -> &[E] {
    tensor.as_slice().unwrap_or_default()
}

/// Calls a function that is generic in the float type.
macro_rules! in_type_of {
    ($tensor:expr, $function:ident $arguments:tt) => {
        if $tensor.dtype() == DType::F64 { $function::<f64> $arguments } else { $function::<f32> $arguments }
    };
}

/// Adds each `row` of a matrix to `sum`.
fn add_rows<E: Float>(sum: &mut [E], rows: &[E]) {
    for row in rows.chunks_exact(sum.len()) {
        sum.iter_mut().zip(row).for_each(|(sum, entry)| *sum = *sum + *entry);
    }
}

/// Likewise, into zeros. Partial sums keep the rounding error of many rows small.
fn column_sums<E: Float>(rows: &[E], width: usize) -> Vec<E> {
    let mut sum = vec![E::from(0.0); width];
    for part in rows.chunks(width * (rows.len() / width).isqrt()) {
        let mut partial = vec![E::from(0.0); width];
        add_rows(&mut partial, part);
        add_rows(&mut sum, &partial);
    }
    sum
}

#[derive(Debug)]
struct FusedLinear;

impl Backward<Flex, 3> for FusedLinear {
    /// The input, the weight, and the number of points.
    type State = (Plain, Plain, usize);

    fn backward(self, ops: Ops<Self::State, 3>, grads: &mut Gradients, _: &mut Checkpointer) {
        fn bias_gradient<E: Float>(gradient: &Plain, points: usize) -> Plain {
            let width = gradient.shape()[1];
            plain(column_sums(&elements::<E>(gradient)[..points * width], width), [width])
        }
        let (input, weight, points) = ops.state;
        let gradient = grads.consume::<Flex>(&ops.node).to_contiguous();
        let [of_input, of_weight, of_bias] = ops.parents;
        if let Some(node) = of_input {
            let product = Flex::float_matmul(gradient.clone(), weight.transpose(0, 1));
            grads.register::<Flex>(node.id, product);
        }
        if let Some(node) = of_weight {
            let product = Flex::float_matmul(input.transpose(0, 1), gradient.clone());
            grads.register::<Flex>(node.id, product);
        }
        if let Some(node) = of_bias {
            grads
                .register::<Flex>(node.id, in_type_of!(gradient, bias_gradient(&gradient, points)));
        }
    }
}

/// `stack · weight`, with the `bias` added to the rows of the values, which are so many `points`.
pub(super) fn linear(
    stack: &Tensor<2>,
    weight: &Tensor<2>,
    bias: &Tensor<1>,
    points: usize,
) -> Option<Tensor<2>> {
    fn add_bias<E: Float>(output: &mut Plain, bias: &Plain, points: usize) {
        let bias = elements::<E>(bias);
        let rows = output.storage_mut::<E>().chunks_exact_mut(bias.len());
        rows.take(points).for_each(|row| add_rows(row, bias));
    }
    let [(stack, of_stack), (weight, of_weight), (bias, of_bias)] =
        [primitive(stack)?, primitive(weight)?, primitive(bias)?].map(Tracked::into_parts);
    let mut output = Flex::float_matmul(stack.clone(), weight.clone()).to_contiguous();
    in_type_of!(bias, add_bias(&mut output, &bias.to_contiguous(), points));
    let prepared = FusedLinear.prepare::<NoCheckpointing>([of_stack, of_weight, of_bias]);
    Some(Tensor::from_primitive::<Autodiff<Flex>>(match prepared.compute_bound().stateful() {
        OpsKind::Tracked(prepared) => prepared.finish((stack, weight, points), output),
        OpsKind::UnTracked(prepared) => prepared.finish(output),
    }))
}

#[derive(Debug)]
struct FusedTanh;

#[derive(Clone, Debug)]
struct TanhState {
    products: Products,
    input: Plain,
    output: Plain,
    /// Whether each derivative came as one row for all points.
    is_shared: bool,
}

impl Backward<Flex, 1> for FusedTanh {
    type State = TanhState;

    fn backward(self, ops: Ops<TanhState, 1>, grads: &mut Gradients, _: &mut Checkpointer) {
        fn by_input<E: Float>(state: &TanhState, gradient: &Plain) -> Plain {
            let (products, input) = (&state.products, elements::<E>(&state.input));
            let backward = Some([elements(&state.output), elements(gradient)]);
            let mut values = pulp::Arch::new().dispatch(TanhPass { products, input, backward });
            let (width, len) = (gradient.shape()[1], input.len() / (products.len() + 1));
            if state.is_shared {
                let sums = values[len..].chunks(len).flat_map(|rows| column_sums(rows, width));
                values.splice(len.., sums.collect::<Vec<E>>());
            }
            let rows = values.len() / width;
            plain(values, [rows, width])
        }
        let gradient = grads.consume::<Flex>(&ops.node).to_contiguous();
        if let [Some(node)] = ops.parents {
            grads.register::<Flex>(node.id, in_type_of!(gradient, by_input(&ops.state, &gradient)));
        }
    }
}

/// The stack of `tanh` of a jet, where that can be fused.
pub(super) fn tanh(jet: &Components) -> Option<Tensor<2>> {
    /// Gives every point its own row of each derivative.
    fn spread<E: Float>(stack: &Plain, points: usize) -> Plain {
        let (width, stack) = (stack.shape()[1], elements::<E>(stack));
        let (values, shared) = stack.split_at(points * width);
        let mut whole = Vec::with_capacity(values.len() + points * shared.len());
        whole.extend_from_slice(values);
        for row in shared.chunks(width) {
            (0..points).for_each(|_| whole.extend_from_slice(row));
        }
        let rows = whole.len() / width;
        plain(whole, [rows, width])
    }
    fn forward<E: Float>(products: &Products, input: &Plain) -> Plain {
        let pass = TanhPass { products, input: elements::<E>(input), backward: None };
        plain(pulp::Arch::new().dispatch(pass), input.shape())
    }
    if jet.rules.order > 2 || primitive(&jet.value).is_none() {
        return None;
    }
    let (points, products) = (jet.value.dims()[0], tanh::products(&jet.rules));
    let (input, node) = primitive(&jet.stacked())?.into_parts();
    let mut input = input.to_contiguous();
    let is_shared = input.shape()[0] < points * (products.len() + 1);
    if is_shared {
        input = in_type_of!(input, spread(&input, points));
    }
    let output = in_type_of!(input, forward(&products, &input));
    let prepared = FusedTanh.prepare::<NoCheckpointing>([node]);
    Some(Tensor::from_primitive::<Autodiff<Flex>>(match prepared.compute_bound().stateful() {
        OpsKind::Tracked(prepared) => {
            let state = TanhState { products, input, output: output.clone(), is_shared };
            prepared.finish(state, output)
        }
        OpsKind::UnTracked(prepared) => prepared.finish(output),
    }))
}
