//! One round of the `Optimizer` impl: telling the tensors apart, and keeping the copy of the model
//! equal to the caller's.

use std::sync::{Arc, Weak};

use burn::module::{Module, ParamGroup, ParamId};
use burn::optim::LearningRate;
use burn::tensor::{DType, TensorData};

use super::state::{ClosureState, Snapshot, SnapshotSource};
use crate::error::Error;
use crate::optimizer::conjugate_gradient::ConjugateGradient;
use crate::optimizer::flatten::Layout;
use crate::optimizer::flatten::buffers::{Buffers, fork};
use crate::optimizer::flatten::parameters::{values, with_values};
use crate::optimizer::objective::Objective;
use crate::solver::Report;
use crate::solver::vector::Vectors;

/// One float tensor of the model.
struct TensorEntry {
    id: ParamId,
    /// The value that the caller has, as far as is known.
    held: TensorData,
    /// Its value after this round's step, until that is handed out.
    offered: Option<TensorData>,
    /// Whether the caller holds a state for it.
    is_known: bool,
    /// Whether the last round left it out although it had moved.
    is_left_out: bool,
    /// Alive while the state last handed out for it is.
    token: Weak<()>,
}

const CLONED: &str = "clones of this optimizer are stepping different copies of the model, as data-parallel workers do, but one search has to decide for all: use one optimizer with a `Sharded` objective, or call `sync` to go on from one copy";

pub(super) struct Rounds<M> {
    pub optimizer: ConjugateGradient,
    objective: Box<dyn Objective<M> + Send>,
    /// The structure of the model; the entries have its values.
    model: M,
    entries: Vec<TensorEntry>,
    /// The last entry served in this round, if one is under way.
    cursor: Option<usize>,
    /// Why no round may begin until the next `sync`.
    refusal: Option<String>,
}

pub(super) struct Served {
    pub index: usize,
    pub is_first: bool,
    pub value: TensorData,
    pub token: Arc<()>,
}

fn is_same(a: &TensorData, b: &TensorData) -> bool {
    a.shape() == b.shape() && a.as_bytes() == b.as_bytes()
}

impl<M: Module> Rounds<M> {
    pub fn new(
        optimizer: ConjugateGradient,
        model: M,
        objective: Box<dyn Objective<M> + Send>,
    ) -> Self {
        let mut rounds = Self {
            optimizer,
            objective,
            model: model.clone(),
            entries: Vec::new(),
            cursor: None,
            refusal: None,
        };
        rounds.sync(model);
        rounds
    }

    pub fn sync(&mut self, model: M) {
        self.close_round();
        let mut old = std::mem::take(&mut self.entries).into_iter();
        for (id, held) in values(&model) {
            let (is_known, is_left_out) =
                old.next().map_or((false, false), |entry| (entry.is_known, entry.is_left_out));
            self.entries.push(TensorEntry {
                id,
                held,
                offered: None,
                is_known,
                is_left_out,
                token: Weak::new(),
            });
        }
        let segments = Layout::of(&model).map(|layout| layout.segments).unwrap_or_default();
        self.refusal = segments.iter().find(|segment| segment.is_tied).map(|tied| {
            format!(
                "the weights `{}` are tied, and Burn's `Optimizer` trait updates only their first use: call `step` or `minimize`, or keep the parameter in one field",
                tied.name
            )
        });
        if let Some(refusal) = &self.refusal {
            self.optimizer.announce(Report::of_error(refusal));
        }
        self.model = model;
    }

    /// The new value of `tensor`, or none if it is no part of the model or the round is refused.
    pub fn serve(
        &mut self,
        lr: LearningRate,
        tensor: TensorData,
        gradient: impl FnOnce() -> TensorData,
        state: Option<ClosureState>,
    ) -> Option<Served> {
        let stated = state.as_ref().map(|state| state.index);
        let token = state.as_ref().and_then(|state| state.token.as_ref().map(Arc::downgrade));
        if let Some(Err(fault)) =
            state.and_then(ClosureState::into_loaded).map(|snapshot| self.restore(snapshot?))
        {
            self.optimizer.announce(Report::of_error(fault));
        }
        let fits = |index: &usize| {
            self.entries.get(*index).is_some_and(|entry| entry.held.shape() == tensor.shape())
        };
        let Some(index) = stated.filter(fits).or_else(|| self.identify(&tensor, gradient)) else {
            let shape = tensor.shape().to_vec();
            self.optimizer.announce(Report::of_error(format!("a tensor of shape {shape:?} is not in the model that the optimizer was built for: call `sync` with the new model")));
            return None;
        };

        // Tensors come in the order visited, so one at or before the cursor opens a new round.
        let is_first = self.cursor.is_none_or(|cursor| index <= cursor);
        // Another clone holds the newest state of this tensor, and has another value for it.
        let entry = &self.entries[index];
        let is_other_copy = entry.token.strong_count() > 0
            && token.is_none_or(|token| !token.ptr_eq(&entry.token))
            && !is_same(&entry.held, &tensor);
        if is_other_copy {
            self.refusal = Some(CLONED.into());
        }
        if let Some(refusal) = self.refusal.as_ref().filter(|_| is_first || is_other_copy) {
            self.optimizer.announce(Report::of_error(refusal));
            return None;
        }
        if is_first {
            self.close_round();
        }
        let entry = &mut self.entries[index];
        if !is_same(&entry.held, &tensor) {
            (entry.held, entry.offered) = (tensor, None);
        }
        (entry.is_known, entry.is_left_out) = (true, false);
        if is_first {
            self.step(lr);
        }
        self.cursor = Some(index);
        let entry = &mut self.entries[index];
        if let Some(offered) = entry.offered.take() {
            entry.held = offered;
        }
        let token = Arc::new(());
        entry.token = Arc::downgrade(&token);
        Some(Served { index, is_first, value: entry.held.clone(), token })
    }

    fn close_round(&mut self) {
        self.cursor = None;
        for entry in &mut self.entries {
            entry.is_left_out |=
                entry.offered.take().is_some_and(|offered| !is_same(&offered, &entry.held));
        }
    }

    /// The model as the caller has it, with the tensors that are left out frozen.
    fn current(&self) -> Result<M, Error> {
        let layout = Layout::of(&self.model)?;
        // Not the running statistics: the copy shares them with the caller's model.
        let is_trainable = |id| layout.segments.iter().any(|segment| segment.id == id);
        let entry = |id| self.entries.iter().find(|entry| entry.id == id && is_trainable(id));
        let model = with_values(self.model.clone(), |id| entry(id).map(|entry| entry.held.clone()));
        let left_out: Vec<ParamId> =
            self.entries.iter().filter(|entry| entry.is_left_out).map(|entry| entry.id).collect();
        Ok(if left_out.is_empty() {
            model
        } else {
            model.set_require_grad_group(ParamGroup::from_ids(left_out), false)
        })
    }

    fn step(&mut self, lr: LearningRate) {
        let (model, trainable) =
            match self.current().and_then(|model| Ok((Layout::of(&model)?, model))) {
                Ok((layout, model)) => (model, layout.segments),
                Err(error) => return self.optimizer.announce(Report::of_error(error)),
            };
        let (model, _) = self.optimizer.step_with(lr, model, self.objective.as_mut());
        // The trait hands out parameters alone, but the copy shares its buffers with the caller's model.
        if let Some(buffers) = Buffers::of(&model) {
            buffers.write(&self.model, &buffers.read(&model));
        }
        let mut trainable = trainable.iter().peekable();
        for (entry, (id, value)) in self.entries.iter_mut().zip(values(&model)) {
            if trainable.next_if(|segment| segment.id == id).is_some() {
                entry.offered = Some(value);
            }
        }
    }

    /// Finds a tensor that has no state yet: by its shape, then its value, then its gradient.
    fn identify(
        &mut self,
        tensor: &TensorData,
        gradient: impl FnOnce() -> TensorData,
    ) -> Option<usize> {
        let layout = Layout::of(&self.model).ok()?;
        let position = |id| self.entries.iter().position(|entry| entry.id == id);
        let mut candidates: Vec<usize> = layout
            .segments
            .iter()
            .filter_map(|segment| position(segment.id))
            .filter(|&index| self.entries[index].held.shape() == tensor.shape())
            .collect();
        let preferences: [&dyn Fn(usize) -> bool; 3] = [
            &|index| is_same(&self.entries[index].held, tensor),
            &|index| !self.entries[index].is_known,
            &|index| self.cursor.is_none_or(|cursor| index > cursor),
        ];
        for prefers in preferences {
            if candidates.iter().any(|&index| prefers(index)) {
                candidates.retain(|&index| prefers(index));
            }
        }
        if candidates.len() > 1
            && let Some(index) = self.match_gradient(layout, &candidates, &gradient())
        {
            return Some(index);
        }
        candidates.first().copied()
    }

    /// Among equal tensors, such as biases at zero: the one whose own gradient is `gradient`, or
    /// failing that, as with a mini-batch, the first that has one.
    fn match_gradient(
        &mut self,
        mut layout: Layout,
        candidates: &[usize],
        gradient: &TensorData,
    ) -> Option<usize> {
        let copy = fork(Buffers::of(&self.model).as_ref(), &self.model);
        let (_, gradients) = self.objective.evaluate(copy).ok()?;
        let mut vectors = Vectors::new(layout.len(), DType::F64, None);
        let slot = vectors.take();
        layout.read_gradients(&self.model, gradients, &mut vectors, slot).ok()?;
        let own = vectors.read_all(slot);
        let used = candidates.iter().filter_map(|&index| {
            Some((
                index,
                layout
                    .segments
                    .iter()
                    .find(|segment| segment.id == self.entries[index].id && segment.is_used)?,
            ))
        });
        let size = gradient.iter::<f64>().map(f64::abs).sum::<f64>();
        let matches = |range: std::ops::Range<usize>| {
            own[range]
                .iter()
                .zip(gradient.iter::<f64>())
                .map(|(own, given)| (own - given).abs())
                .sum::<f64>()
                <= 1e-4 * size
        };
        used.clone()
            .find(|(_, segment)| matches(segment.range.clone()))
            .or(used.clone().next())
            .map(|(index, _)| index)
    }

    fn restore(&mut self, snapshot: Snapshot) -> Result<(), String> {
        if !snapshot
            .model
            .iter()
            .map(TensorData::shape)
            .eq(self.entries.iter().map(|entry| entry.held.shape()))
        {
            return Err("the record was saved for a model of other shapes".into());
        }
        let mut saved = snapshot.model.into_iter();
        self.sync(with_values(self.model.clone(), |_| saved.next()));
        for (index, entry) in self.entries.iter_mut().enumerate() {
            entry.is_left_out = snapshot.left_out.contains(&index);
        }
        self.optimizer.work = snapshot.work;
        Ok(())
    }
}

impl<M: Module> SnapshotSource for Rounds<M> {
    fn snapshot(&self) -> Snapshot {
        let model = self.current().unwrap_or_else(|_| self.model.clone());
        let is_left_out = |entry: &TensorEntry| {
            entry.is_left_out
                || entry.offered.as_ref().is_some_and(|offered| !is_same(offered, &entry.held))
        };
        Snapshot {
            work: self.optimizer.work.clone(),
            model: values(&model).into_iter().map(|(_, data)| data).collect(),
            left_out: (0..self.entries.len())
                .filter(|&index| is_left_out(&self.entries[index]))
                .collect(),
        }
    }
}
