//! The checkpoint format.
//!
//! It is a burnpack of these tensors:
//! - `burn_ncg.header`, bytes: the version and a CRC-32 of all that follows (each a little-endian
//!   u32), then in CBOR the [`schema::CheckpointHeader`], or null for an optimizer that has not run;
//! - `burn_ncg.vector.{number}`, f32 or f64: each vector, since version 3 each array of a
//!   long run's matrix, and since version 4 the multipliers and scales of constraints.
//!
//! Each version adds fields to the last, whose files are read with the defaults of the schema.

mod numbering;
pub(crate) mod schema;

use burn::store::RecordError;
use burn::tensor::{DType, TensorData};

use crate::solver::vector::Vectors;
pub(crate) use numbering::{Recorder, Restorer};
use schema::CheckpointHeader;

const VERSION: u32 = 4;
const HEADER: &str = "burn_ncg.header";

/// A run, as a checkpoint holds it. `V` is its vectors, on their way in or out.
pub(crate) struct Checkpoint<V> {
    pub shapes: Vec<Vec<usize>>,
    pub state: Option<schema::StateRecord>,
    pub constraints: Option<schema::ConstraintsRecord>,
    pub vectors: V,
}

fn vector_name(number: usize) -> String {
    format!("burn_ncg.vector.{number}")
}

fn checksum<'a>(header: &[u8], vectors: impl IntoIterator<Item = &'a TensorData>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(header);
    vectors.into_iter().for_each(|vector| hasher.update(vector.as_bytes()));
    hasher.finalize()
}

/// The named tensors of a checkpoint.
pub(crate) fn encode(checkpoint: Option<Checkpoint<Recorder<'_>>>) -> Vec<(String, TensorData)> {
    let mut kept = Vec::new();
    let contents = checkpoint.map(|Checkpoint { shapes, state, constraints, vectors }| {
        let is_double = vectors.vectors.dtype() == DType::F64;
        kept = vectors.kept;
        CheckpointHeader {
            shapes,
            is_double,
            slots_in_use: vec![true; kept.len()],
            state,
            constraints,
        }
    });
    let mut body = Vec::new();
    ciborium::into_writer(&contents, &mut body).expect("plain data always serializes into memory");
    let bytes = [&VERSION.to_le_bytes()[..], &checksum(&body, &kept).to_le_bytes(), &body].concat();
    let len = bytes.len();
    let vectors = kept.into_iter().enumerate().map(|(number, data)| (vector_name(number), data));
    vectors.chain([(HEADER.to_owned(), TensorData::new(bytes, [len]))]).collect()
}

/// The inverse of [`encode`]; `take` hands over a tensor by name.
pub(crate) fn decode(
    mut take: impl FnMut(&str) -> Option<TensorData>,
) -> Result<Option<Checkpoint<Restorer>>, RecordError> {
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
        return Err(Damage("its header is cut short".into()).into());
    };
    if !(1..=VERSION).contains(&version) {
        return Err(RecordError::Validation(format!(
            "the checkpoint has version {version}, and this release reads up to version {VERSION}: upgrade burn-ncg"
        )));
    }
    let contents: Option<CheckpointHeader> =
        ciborium::from_reader(body).map_err(|fault| Damage(fault.to_string()))?;
    let numbers = contents.iter().flat_map(|contents| contents.slots_in_use.iter().enumerate());
    let stored = numbers
        .map(|(number, is_stored)| {
            let missing = || Damage(format!("vector {number} is missing"));
            is_stored.then(|| take(&vector_name(number)).ok_or_else(missing)).transpose()
        })
        .collect::<Result<Vec<_>, _>>()?;
    if checksum(body, stored.iter().flatten()) != sum {
        return Err(Damage("its checksum does not match".into()).into());
    }
    Ok(contents.map(|CheckpointHeader { shapes, is_double, state, constraints, .. }| {
        let len = shapes.iter().map(|shape| shape.iter().product::<usize>()).sum();
        let vectors = Vectors::new(len, if is_double { DType::F64 } else { DType::F32 }, None);
        Checkpoint { shapes, state, constraints, vectors: Restorer { vectors, stored } }
    }))
}

pub(crate) use schema::Damage;
