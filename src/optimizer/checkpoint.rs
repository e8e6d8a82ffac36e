//! Checkpoints, as Burn optimizer records.

use std::collections::BTreeMap;
use std::path::Path;

use burn::optim::OptimizerRecord;
use burn::store::RecordError;
use burn::tensor::{Bytes, TensorData};
use burn_pack::{Reader, Writer};

use super::conjugate_gradient::{ConjugateGradient, SolverWithShapes};
use super::constrained::Schedule;
use crate::solver::state::State;
use crate::solver::{Report, Solver};
use crate::stored::checkpoint::{self, Checkpoint, Damage, Recorder};
use crate::stored::{replaceable, write_whole};

/// The named tensors of a checkpoint.
pub(super) fn encode(work: Option<&SolverWithShapes>) -> Vec<(String, TensorData)> {
    checkpoint::encode(work.map(|SolverWithShapes { solver, shapes, constraints }| {
        let mut vectors = Recorder::new(&solver.vectors);
        let state = solver.state.as_ref().map(|state| state.store(&mut vectors));
        let constraints = constraints.as_ref().map(|it| it.store(&mut vectors));
        Checkpoint { shapes: shapes.clone(), state, constraints, vectors }
    }))
}

/// The inverse of [`encode`]; `take` hands over a tensor by name.
pub(super) fn decode(
    take: impl FnMut(&str) -> Option<TensorData>,
) -> Result<Option<SolverWithShapes>, RecordError> {
    let Some(Checkpoint { shapes, state, constraints, mut vectors }) = checkpoint::decode(take)?
    else {
        return Ok(None);
    };
    let state = state.map(|state| State::restore(state, &mut vectors)).transpose()?;
    let constraints = constraints.map(|it| Schedule::restore(it, &mut vectors)).transpose()?;
    Ok(Some(SolverWithShapes {
        solver: Solver { vectors: vectors.finish(), state },
        shapes,
        constraints,
    }))
}

/// A run resumed from a checkpoint, with the same config and the model saved beside it, continues
/// bit for bit on a CPU, and to within rounding on other devices.
impl ConjugateGradient {
    fn writer(&self) -> Writer {
        let tensors = encode(self.work.as_ref()).into_iter().map(|(name, data)| {
            let (bytes, shape, dtype) = data.into_parts();
            // Burn's `ModuleOptimizer` panics on a tensor without an id, should it be given this record.
            burn_pack::Tensor::new(name, dtype, shape, Some(0), bytes)
        });
        Writer::new(tensors.collect())
    }

    fn read(reader: Reader) -> Result<Option<SolverWithShapes>, RecordError> {
        let mut tensors = BTreeMap::new();
        for tensor in reader.into_tensors()? {
            let (name, dtype, shape, _, bytes) = tensor.into_parts()?;
            // Copied, since a view into the file need not be aligned.
            tensors.insert(
                name,
                TensorData::try_from_bytes_vec(bytes.to_vec(), shape, dtype)
                    .map_err(|fault| Damage(fault.to_string()))?,
            );
        }
        decode(|name| tensors.remove(name))
    }

    /// The state, as a Burn record.
    pub fn to_record(&self) -> OptimizerRecord {
        // A record's fields are private to Burn, so bytes are the only way in.
        self.into_bytes().and_then(OptimizerRecord::from_bytes).unwrap_or_else(|error| {
            log::error!(
                "the optimizer's state does not fit a record, which is left empty: {error}"
            );
            OptimizerRecord::default()
        })
    }

    /// Takes the state from `record`. As with Burn's `LBFGS` this cannot return an error: a damaged
    /// or foreign record leaves the state as it was, is logged, and shows in [`Self::report`].
    #[must_use]
    pub fn load_record(mut self, record: OptimizerRecord) -> Self {
        match record.into_bytes().and_then(|bytes| Self::read(Reader::from_bytes(bytes)?)) {
            Ok(work) => self.work = work,
            Err(error) => self.announce(Report::of_error(error)),
        }
        self
    }

    /// Takes the state from `record`.
    ///
    /// # Errors
    /// If the record is damaged, foreign, or from a later release.
    pub fn try_load_record(self, record: OptimizerRecord) -> Result<Self, RecordError> {
        self.from_bytes(record.into_bytes()?)
    }

    /// The state, as burnpack bytes.
    ///
    /// # Errors
    /// If the state exceeds burnpack's limits.
    pub fn into_bytes(&self) -> Result<Bytes, RecordError> {
        Ok(self.writer().into_bytes()?)
    }

    /// Takes the state from burnpack bytes.
    ///
    /// # Errors
    /// As for [`Self::try_load_record`].
    pub fn from_bytes(mut self, bytes: Bytes) -> Result<Self, RecordError> {
        self.work = Self::read(Reader::from_bytes(bytes)?)?;
        Ok(self)
    }

    /// Writes the state to a file, adding `.bpk` to a name without an extension. An earlier file is
    /// replaced only once the new one is complete. Links are followed, and a pipe is written in place.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn save<P: AsRef<Path>>(&self, path: P) -> Result<(), RecordError> {
        let path = path.as_ref();
        let is_special = std::fs::metadata(path).is_ok_and(|it| !it.is_file() && !it.is_dir());
        let path = match path.extension() {
            None if !is_special => path.with_extension(burn_pack::EXTENSION),
            _ => path.to_owned(),
        };
        let writer = self.writer().auto_extension(false);
        let failed = |fault| burn_pack::Error::IoError(format!("cannot write {path:?}: {fault}"));
        match replaceable(&path).map_err(failed)? {
            Some(file) => writer.write_to_file(file)?,
            None => write_whole(&path, &writer.into_bytes()?).map_err(failed)?,
        }
        Ok(())
    }

    /// Takes the state from a file.
    ///
    /// # Errors
    /// If the file cannot be read, or as for [`Self::try_load_record`].
    pub fn load<P: AsRef<Path>>(mut self, path: P) -> Result<Self, RecordError> {
        self.work = Self::read(Reader::from_file(path)?)?;
        Ok(self)
    }
}
