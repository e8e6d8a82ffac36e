//! A sparse matrix in compressed columns, for what a fit keeps of its blocks.

use serde::{Deserialize, Serialize};

use crate::fit::solve::factor::SparseRow;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct SparseMatrix {
    /// Where each column ends among the entries. Later columns are empty.
    ends: Vec<usize>,
    rows: Vec<usize>,
    values: Vec<f64>,
}

/// Sorts by the keys, and adds the values of equal ones.
fn merge<K: Copy + Ord>(entries: &mut Vec<(K, f64)>) {
    entries.sort_by_key(|entry| entry.0);
    entries.dedup_by(|next, kept| (next.0 == kept.0).then(|| kept.1 += next.1).is_some());
}

impl SparseMatrix {
    /// Each entry has its column and then its row. Those at one place are added.
    pub fn from_entries(mut entries: Vec<((usize, usize), f64)>) -> Self {
        merge(&mut entries);
        let mut matrix = Self::default();
        for ((column, row), value) in entries {
            matrix.ends.resize(column + 1, matrix.rows.len());
            matrix.ends[column] += 1;
            matrix.rows.push(row);
            matrix.values.push(value);
        }
        matrix
    }

    pub fn from_rows(rows: impl IntoIterator<Item = SparseRow>) -> Self {
        let entries = rows.into_iter().enumerate().flat_map(|(row, entries)| {
            entries.into_iter().map(move |(column, value)| ((column, row), value))
        });
        Self::from_entries(entries.collect())
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// The columns up to the last that has an entry.
    pub fn columns(&self) -> usize {
        self.ends.len()
    }

    pub fn column(&self, column: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let end = |column: usize| self.ends.get(column).copied().unwrap_or(self.rows.len());
        let range = column.checked_sub(1).map_or(0, end)..end(column);
        let rows = self.rows.get(range.clone()).unwrap_or_default().iter().copied();
        rows.zip(self.values.get(range).unwrap_or_default().iter().copied())
    }

    /// The product with a `vector`, by rising rows.
    pub fn times(&self, vector: &[(usize, f64)]) -> SparseRow {
        let terms = vector.iter().filter(|it| it.1 != 0.0).flat_map(|&(column, factor)| {
            self.column(column).map(move |(row, value)| (row, value * factor))
        });
        let mut product = terms.collect();
        merge(&mut product);
        product
    }

    /// None if an entry is then not finite.
    pub fn scaled(mut self, factor: f64) -> Option<Self> {
        self.values.iter_mut().for_each(|value| *value *= factor);
        self.values.iter().all(|value| value.is_finite()).then_some(self)
    }
}
