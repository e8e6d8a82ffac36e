//! Between the slots of a running solver and the numbered vectors of a checkpoint.

use burn::tensor::{DType, Element, TensorData};

use super::schema::{ArrayId, Damage, VectorId};
use crate::solver::vector::{Slot, Vectors};

/// Numbers the vectors that a state names, in the order in which it names them.
pub(crate) struct Recorder<'a> {
    pub(super) vectors: &'a Vectors,
    pub(super) kept: Vec<TensorData>,
}

impl<'a> Recorder<'a> {
    pub fn new(vectors: &'a Vectors) -> Self {
        Self { vectors, kept: Vec::new() }
    }

    pub fn keep(&mut self, slot: Slot) -> VectorId {
        self.kept.push(self.vectors.data(slot));
        VectorId(self.kept.len() - 1)
    }

    pub fn keep_array<T: Element>(&mut self, values: Vec<T>) -> ArrayId {
        let len = values.len();
        ArrayId((len > 0).then(|| {
            self.kept.push(TensorData::new(values, [len]));
            self.kept.len() - 1
        }))
    }
}

/// Gives each vector that a state names a slot.
pub(crate) struct Restorer {
    pub(super) vectors: Vectors,
    pub(super) stored: Vec<Option<TensorData>>,
}

impl Restorer {
    /// The number of variables.
    pub fn len(&self) -> usize {
        self.vectors.len()
    }

    fn take(&mut self, number: usize, dtype: DType, len: usize) -> Result<TensorData, Damage> {
        let data = self.stored.get_mut(number).and_then(Option::take);
        let data = data.ok_or_else(|| Damage(format!("vector {number} is missing")))?;
        if data.dtype() != dtype || data.num_elements() != len {
            return Err(Damage(format!("vector {number} has the wrong type or length")));
        }
        Ok(data)
    }

    pub fn array<T: Element>(
        &mut self,
        ArrayId(number): ArrayId,
        len: usize,
    ) -> Result<Vec<T>, Damage> {
        match number {
            Some(number) => Ok(self.take(number, T::dtype(), len)?.iter().collect()),
            None if len == 0 => Ok(Vec::new()),
            None => Err(Damage("an array is missing".into())),
        }
    }

    pub fn slot(&mut self, VectorId(number): VectorId) -> Result<Slot, Damage> {
        let data = self.take(number, self.vectors.dtype(), self.len())?;
        let slot = self.vectors.take();
        self.vectors.write(slot, 0, data);
        Ok(slot)
    }

    pub fn finish(self) -> Vectors {
        self.vectors
    }
}
