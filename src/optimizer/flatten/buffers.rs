//! A module's running state, such as the statistics of batch normalization.
//!
//! Burn shares it among all clones of a module, and applies an update only at the next use. Only
//! `train` and `valid` give a module a running state of its own.

use std::any::Any;
use std::collections::{HashSet, VecDeque};

use burn::module::{Flag, Module, ModuleMapper, ModuleVisitor, Param, ParamId};
use burn::tensor::{Bool, Int, Tensor};

use super::parameters::in_place_of;

/// The contents of each buffer in the order visited, flat and without autodiff.
pub(crate) type BufferValues = Vec<Tensor<1>>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Buffers {
    ids: HashSet<ParamId>,
    /// Whether each layer that can be frozen is in training mode.
    modes: Vec<bool>,
    has_autodiff: bool,
}

impl Buffers {
    /// None for a module without running state.
    pub fn of<M: Module>(module: &M) -> Option<Self> {
        // A buffer looks like a frozen parameter, but for keeping its id when given another.
        struct Relabel(HashSet<ParamId>);
        impl ModuleMapper for Relabel {
            fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
                self.0.insert(param.id);
                Param::initialized(ParamId::new(), param.val())
            }
        }
        struct Finder(HashSet<ParamId>, Buffers);
        impl ModuleVisitor for Finder {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                self.1.ids.extend(self.0.get(&param.id));
                self.1.has_autodiff |= param.is_autodiff();
            }

            fn visit_flag(&mut self, flag: &Param<Flag>) {
                self.1.modes.push(flag.is_enabled());
            }
        }
        let mut relabel = Relabel(HashSet::new());
        let relabelled = module.clone().map(&mut relabel);
        let none = Self { ids: HashSet::new(), modes: Vec::new(), has_autodiff: false };
        let mut finder = Finder(relabel.0, none);
        relabelled.visit(&mut finder);
        Some(finder.1).filter(|buffers| !buffers.ids.is_empty())
    }

    pub fn read<M: Module>(&self, module: &M) -> BufferValues {
        struct BufferReader<'a>(&'a HashSet<ParamId>, BufferValues);
        impl ModuleVisitor for BufferReader<'_> {
            fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
                if self.0.contains(&param.id) {
                    let count = param.shape().num_elements();
                    self.1.push(param.val().without_autodiff().reshape([count]));
                }
            }
        }
        let mut reader = BufferReader(&self.ids, Vec::new());
        module.valid().visit(&mut reader);
        reader.1
    }

    /// Sets the buffers of `module`, and so of all its clones.
    pub fn write<M: Module>(&self, module: &M, contents: &[Tensor<1>]) {
        struct BufferWriter<'a>(&'a HashSet<ParamId>, std::slice::Iter<'a, Tensor<1>>);
        impl ModuleMapper for BufferWriter<'_> {
            fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
                let id = param.id;
                match self.0.contains(&id).then(|| self.1.next()).flatten() {
                    Some(new) => param
                        .map(|old| in_place_of(&old, id, new.clone().reshape(old.shape()), false)),
                    None => param,
                }
            }
        }
        // An update that is still waiting would overwrite the new contents.
        drop(module.valid());
        drop(module.clone().map(&mut BufferWriter(&self.ids, contents.iter())));
    }

    /// A copy of `module` whose buffers are its own.
    pub fn fork<M: Module>(&self, module: &M) -> M {
        let copy = if self.has_autodiff { module.clone().train() } else { module.valid() };
        // Those also reset the modes, ties and autodiff states, so the originals are put back.
        let mut originals = Originals(VecDeque::new());
        module.visit(&mut originals);
        copy.map(&mut originals)
    }
}

/// Every parameter of a module, in the order visited.
struct Originals(VecDeque<Box<dyn Any>>);

impl Originals {
    fn keep<P: Clone + 'static>(&mut self, param: &P) {
        self.0.push_back(Box::new(param.clone()));
    }

    fn replace<P: 'static>(&mut self, copy: P) -> P {
        self.0
            .pop_front()
            .and_then(|original| original.downcast().ok())
            .map_or(copy, |param| *param)
    }
}

impl ModuleVisitor for Originals {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.keep(param);
    }

    fn visit_int<const D: usize>(&mut self, param: &Param<Tensor<D, Int>>) {
        self.keep(param);
    }

    fn visit_bool<const D: usize>(&mut self, param: &Param<Tensor<D, Bool>>) {
        self.keep(param);
    }

    fn visit_flag(&mut self, flag: &Param<Flag>) {
        self.keep(flag);
    }
}

impl ModuleMapper for Originals {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        self.replace(param)
    }

    fn map_int<const D: usize>(&mut self, param: Param<Tensor<D, Int>>) -> Param<Tensor<D, Int>> {
        self.replace(param)
    }

    fn map_bool<const D: usize>(
        &mut self,
        param: Param<Tensor<D, Bool>>,
    ) -> Param<Tensor<D, Bool>> {
        self.replace(param)
    }

    fn map_flag(&mut self, flag: Param<Flag>) -> Param<Flag> {
        self.replace(flag)
    }
}

/// A copy of `module` that shares no running state with it.
pub(crate) fn fork<M: Module>(buffers: Option<&Buffers>, module: &M) -> M {
    buffers.map_or_else(|| module.clone(), |buffers| buffers.fork(module))
}
