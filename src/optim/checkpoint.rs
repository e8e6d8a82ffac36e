//! Checkpoints, as Burn optimizer records.
//!
//! Version 1 is a burnpack of these tensors:
//! - `burn_ncg.header`, bytes: the version and a CRC-32 of all that follows (each a little-endian
//!   u32), then the [`Header`] in CBOR;
//! - `burn_ncg.vector.{slot}`, f32 or f64: each vector in use.

use std::collections::BTreeMap;
use std::path::Path;

use burn::optim::OptimizerRecord;
use burn::store::RecordError;
use burn::tensor::{Bytes, DType, TensorData};
use burn_pack::{Reader, Writer};
use serde::{Deserialize, Serialize};

use super::optimizer::{ConjugateGradient, Work};
use crate::solver::{Report, Solver, State};
use crate::stored::{replaceable, write_whole};
use crate::vector::Vectors;

const VERSION: u32 = 1;
const HEADER: &str = "burn_ncg.header";

/// None for an optimizer that has not run.
type Header = Option<Contents>;

#[derive(Serialize, Deserialize)]
struct Contents {
    shapes: Vec<Vec<usize>>,
    is_double: bool,
    slots_in_use: Vec<bool>,
    state: Option<State>,
}

fn vector_name(slot: usize) -> String {
    format!("burn_ncg.vector.{slot}")
}

fn damaged(fault: impl std::fmt::Display) -> RecordError {
    RecordError::Validation(format!("the checkpoint is damaged: {fault}"))
}

fn checksum<'a>(header: &[u8], vectors: impl Iterator<Item = &'a TensorData>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(header);
    vectors.for_each(|vector| hasher.update(vector.as_bytes()));
    hasher.finalize()
}

/// The named tensors of a checkpoint.
pub(super) fn encode(work: Option<&Work>) -> Vec<(String, TensorData)> {
    let vectors: Vec<Option<TensorData>> =
        work.iter().flat_map(|work| work.solver.vectors.snapshot()).collect();
    let header: Header = work.map(|work| Contents {
        shapes: work.shapes.clone(),
        is_double: work.solver.vectors.dtype() == DType::F64,
        slots_in_use: vectors.iter().map(Option::is_some).collect(),
        state: work.solver.state.clone(),
    });
    let mut body = Vec::new();
    ciborium::into_writer(&header, &mut body).expect("plain data always serializes into memory");
    let bytes = [
        &VERSION.to_le_bytes()[..],
        &checksum(&body, vectors.iter().flatten()).to_le_bytes(),
        &body,
    ]
    .concat();
    let len = bytes.len();
    let vectors =
        vectors.into_iter().enumerate().filter_map(|(slot, data)| Some((vector_name(slot), data?)));
    vectors.chain([(HEADER.to_owned(), TensorData::new(bytes, [len]))]).collect()
}

/// The inverse of [`encode`]; `take` hands over a tensor by name.
pub(super) fn decode(
    mut take: impl FnMut(&str) -> Option<TensorData>,
) -> Result<Option<Work>, RecordError> {
    let header = take(HEADER).ok_or_else(|| {
        RecordError::Validation(
            "this is not a burn-ncg checkpoint: it was saved by another optimizer, or is a model"
                .into(),
        )
    })?;
    let Some(([version, sum], body)) = header
        .as_bytes()
        .split_at_checked(8)
        .map(|(words, body)| ([0, 1].map(|k| u32::from_le_bytes(words.as_chunks().0[k])), body))
    else {
        return Err(damaged("its header is cut short"));
    };
    if version != VERSION {
        return Err(RecordError::Validation(format!(
            "the checkpoint has version {version}, and this release reads version {VERSION}: upgrade burn-ncg"
        )));
    }
    let contents: Header = ciborium::from_reader(body).map_err(damaged)?;
    let slots = contents.iter().flat_map(|contents| contents.slots_in_use.iter().enumerate());
    let vectors = slots
        .map(|(slot, used)| {
            used.then(|| {
                take(&vector_name(slot)).ok_or_else(|| damaged(format!("vector {slot} is missing")))
            })
            .transpose()
        })
        .collect::<Result<Vec<_>, _>>()?;
    if checksum(body, vectors.iter().flatten()) != sum {
        return Err(damaged("its checksum does not match"));
    }
    let Some(Contents { shapes, is_double, state, .. }) = contents else { return Ok(None) };
    let (len, dtype) = (
        shapes.iter().map(|shape| shape.iter().product::<usize>()).sum(),
        if is_double { DType::F64 } else { DType::F32 },
    );
    if vectors
        .iter()
        .flatten()
        .any(|vector| vector.dtype() != dtype || vector.num_elements() != len)
    {
        return Err(damaged("a vector has the wrong type or length"));
    }
    Ok(Some(Work {
        solver: Solver { vectors: Vectors::new(len, dtype, None).restore(vectors), state },
        shapes,
    }))
}

/// A run resumed from a checkpoint, with the same config and the model saved beside it, continues
/// bit for bit.
impl ConjugateGradient {
    fn writer(&self) -> Writer {
        let tensors = encode(self.work.as_ref()).into_iter().map(|(name, data)| {
            let (bytes, shape, dtype) = data.into_parts();
            // Burn's `ModuleOptimizer` panics on a tensor without an id, should it be given this record.
            burn_pack::Tensor::new(name, dtype, shape, Some(0), bytes)
        });
        Writer::new(tensors.collect())
    }

    fn read(reader: Reader) -> Result<Option<Work>, RecordError> {
        let mut tensors = BTreeMap::new();
        for tensor in reader.into_tensors()? {
            let (name, dtype, shape, _, bytes) = tensor.into_parts()?;
            // Copied, since a view into the file need not be aligned.
            tensors.insert(
                name,
                TensorData::try_from_bytes_vec(bytes.to_vec(), shape, dtype).map_err(damaged)?,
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
