//! Reading and replacing single parameters of a module.

use std::any::Any;
use std::collections::HashSet;

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::tensor::{Device, Tensor, TensorData};

/// `value` with the autodiff state of `old`, which Burn would otherwise reset: a model whose
/// parameters lose their checkpointing strategy is refused at its next forward pass.
pub(crate) fn in_place_of<const D: usize>(
    old: &Tensor<D>,
    id: ParamId,
    value: Tensor<D>,
    tracked: bool,
) -> Tensor<D> {
    let Some(strategy) = old.gradient_checkpointing_strategy() else {
        return value;
    };
    let value = value.autodiff().with_gradient_checkpointing_strategy(strategy);
    if !(tracked && old.is_require_grad()) {
        return value;
    }
    if old.is_distributed() {
        value.require_grad().set_distributed(id)
    } else {
        value.require_grad()
    }
}

/// Gives every use of a tied weight the very same tensor, without which autodiff would not add
/// their gradients.
#[derive(Default)]
pub(crate) struct Ties(Vec<(ParamId, Box<dyn Any>)>);

impl Ties {
    pub fn map<const D: usize>(
        &mut self,
        param: Param<Tensor<D>>,
        replace: impl FnOnce(Tensor<D>) -> Tensor<D>,
    ) -> Param<Tensor<D>> {
        let id = param.id;
        if let Some(twin) = self
            .0
            .iter()
            .filter(|(seen, _)| *seen == id)
            .find_map(|(_, tensor)| tensor.downcast_ref::<Tensor<D>>())
        {
            return param.map(|_| twin.clone());
        }
        let param = param.map(replace);
        self.0.push((id, Box::new(param.val())));
        param
    }
}

/// The id and contents of every float tensor, in the order visited.
pub(crate) fn values<M: Module>(module: &M) -> Vec<(ParamId, TensorData)> {
    struct ValueReader(Vec<(ParamId, TensorData)>);
    impl ModuleVisitor for ValueReader {
        fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
            self.0.push((param.id, param.val().into_data()));
        }
    }
    let mut reader = ValueReader(Vec::new());
    module.visit(&mut reader);
    reader.0
}

/// Replaces the contents of the float tensors for which `change` gives any, in the order visited.
pub(crate) fn with_values<M: Module>(
    module: M,
    change: impl FnMut(ParamId) -> Option<TensorData>,
) -> M {
    struct ValueWriter<F>(F);
    impl<F: FnMut(ParamId) -> Option<TensorData>> ModuleMapper for ValueWriter<F> {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            let id = param.id;
            let Some(data) = self.0(id) else { return param };
            let dtype = data.dtype();
            param.map(|old| {
                in_place_of(
                    &old,
                    id,
                    Tensor::from_data(data, (&old.device().without_autodiff(), dtype)),
                    true,
                )
            })
        }
    }
    module.map(&mut ValueWriter(change))
}

/// Like `Module::fork`, which would untie tied weights, and so lose a part of their gradient.
pub(crate) fn copy_to<M: Module>(module: M, device: &Device) -> M {
    struct Mover<'a>(&'a Device, Ties, HashSet<ParamId>);
    impl ModuleMapper for Mover<'_> {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            let id = param.id;
            self.2.extend(param.is_require_grad().then_some(id));
            self.1.map(param, |old| {
                in_place_of(
                    &old,
                    id,
                    Tensor::from_data(old.to_data(), (self.0, old.dtype())),
                    false,
                )
            })
        }
    }
    struct Tracker(Ties, HashSet<ParamId>);
    impl ModuleMapper for Tracker {
        fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
            if self.1.contains(&param.id) { self.0.map(param, Tensor::require_grad) } else { param }
        }
    }
    let device = device.clone().without_autodiff();
    let mut mover = Mover(&device, Ties::default(), HashSet::new());
    // No mapper sees a plain tensor field. `to_device` does, but leaves no tracked tensor a leaf.
    module.map(&mut mover).to_device(&device).map(&mut Tracker(Ties::default(), mover.2))
}
