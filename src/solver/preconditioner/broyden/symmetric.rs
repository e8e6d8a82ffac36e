//! A symmetric f64 matrix, stored as its lower triangle.
//!
//! An update `M ← c M + u aᵀ + v bᵀ` waits for the next product `M x`, so that both take one pass over
//! memory. The rows are shared among threads in a way that depends on the size alone, and the sums have
//! a fixed number of lanes, so neither the thread count nor the processor changes a bit.

use pulp::Simd;
use rayon::prelude::*;

const LANES: usize = 8;

/// Rows that are worked on together, so that they share each load of the vectors.
const PANEL: usize = 4;

/// From this many rows on, a pass takes longer than waking a thread.
const PARALLEL_ROWS: usize = 700;
const TASKS: usize = 8;

type Lanes = [f64; LANES];

/// A panel is a run of tiles, up to and including the whole square on the diagonal.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(64))]
struct Tile([Lanes; PANEL]);

/// `M ← scale · M + left[0] right[0]ᵀ + left[1] right[1]ᵀ`, which must be symmetric.
#[derive(Clone, Debug)]
pub(super) struct RankTwo {
    pub scale: f64,
    pub left: [Vec<f64>; 2],
    pub right: [Vec<f64>; 2],
}

#[derive(Clone, Debug, Default)]
pub(super) struct SymmetricMatrix {
    len: usize,
    tiles: Vec<Tile>,
    pub pending: Option<RankTwo>,
}

/// The tiles before this panel.
fn tiles_before(panel: usize) -> usize {
    let (squares, rest) = (panel / (LANES / PANEL), panel % (LANES / PANEL));
    (LANES / PANEL) * squares * (squares + 1) / 2 + rest * (squares + 1)
}

fn panels(len: usize) -> usize {
    len.next_multiple_of(LANES) / PANEL
}

impl SymmetricMatrix {
    pub fn bytes(len: usize) -> usize {
        tiles_before(panels(len)).saturating_mul(size_of::<Tile>())
    }

    /// An empty matrix with room for `len` rows.
    pub fn with_capacity(len: usize) -> Self {
        Self { tiles: Vec::with_capacity(tiles_before(panels(len))), ..Self::default() }
    }

    pub fn zeros(len: usize) -> Self {
        Self { len, tiles: vec![Tile::default(); tiles_before(panels(len))], pending: None }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn clear(&mut self) {
        self.tiles.clear();
        (self.len, self.pending) = (0, None);
    }

    /// Adds a row and a column that are 0 but for this diagonal element.
    pub fn push_diagonal(&mut self, value: f64) {
        self.apply_pending();
        self.len += 1;
        self.tiles.resize(tiles_before(panels(self.len)), Tile::default());
        self.set(self.len - 1, self.len - 1, value);
    }

    pub fn apply_pending(&mut self) {
        if self.pending.is_some() {
            self.multiply(&[]);
        }
    }

    pub fn scale(&mut self, factor: f64) {
        self.apply_pending();
        self.tiles
            .iter_mut()
            .flat_map(|tile| tile.0.as_flattened_mut())
            .for_each(|entry| *entry *= factor);
    }

    /// For `column ≤ row`, without any pending update.
    pub fn get(&self, row: usize, column: usize) -> f64 {
        self.tiles[tiles_before(row / PANEL) + column / LANES].0[row % PANEL][column % LANES]
    }

    /// For `column ≤ row`.
    pub fn set(&mut self, row: usize, column: usize, value: f64) {
        let mirror = (row / LANES == column / LANES).then_some((column, row));
        for (row, column) in [(row, column)].into_iter().chain(mirror) {
            self.tiles[tiles_before(row / PANEL) + column / LANES].0[row % PANEL][column % LANES] =
                value;
        }
    }

    /// The lower triangle, row by row.
    pub fn rows(&self) -> Vec<f64> {
        let mut rows = Vec::with_capacity(self.len * (self.len + 1) / 2);
        (0..self.len).for_each(|row| rows.extend((0..=row).map(|column| self.get(row, column))));
        rows
    }

    /// The inverse of [`Self::rows`].
    pub fn from_rows(len: usize, rows: &[f64]) -> Self {
        let (mut matrix, places) =
            (Self::zeros(len), (0..len).flat_map(|row| (0..=row).map(move |column| (row, column))));
        places.zip(rows).for_each(|((row, column), value)| matrix.set(row, column, *value));
        matrix
    }

    /// Applies the pending update, and returns `M x`.
    pub fn multiply(&mut self, x: &[f64]) -> Vec<f64> {
        let (len, padded_len) = (self.len, self.len.next_multiple_of(LANES));
        let padded = |mut vector: Vec<f64>| {
            vector.resize(padded_len, 0.0);
            vector
        };
        let (x, update) = (padded(x.to_vec()), self.pending.take());
        let update = update.map(|it| RankTwo {
            left: it.left.map(padded),
            right: it.right.map(padded),
            ..it
        });

        // Equal areas.
        let count = if len < PARALLEL_ROWS { 1 } else { TASKS };
        let edge = |task: usize| (panels(len).pow(2) * task / count).isqrt();
        let mut rest = &mut self.tiles[..];
        let tasks = (0..count).filter_map(|task| {
            let panels = edge(task)..edge(task + 1);
            let tiles =
                rest.split_off_mut(..tiles_before(panels.end) - tiles_before(panels.start))?;
            Some(PanelPass { tiles, panels, update: update.as_ref(), x: &x })
        });
        let (tasks, arch): (Vec<_>, _) = (tasks.collect(), pulp::Arch::new());
        let parts: Vec<Vec<f64>> = match count {
            1 => tasks.into_iter().map(|task| arch.dispatch(task)).collect(),
            _ => tasks.into_par_iter().map(|task| arch.dispatch(task)).collect(),
        };
        if update.is_some() {
            // The halves of a square on the diagonal are rounded differently, and the lower one counts.
            for row in 0..len {
                (row - row % LANES..row)
                    .for_each(|column| self.set(row, column, self.get(row, column)));
            }
        }
        let mut product = vec![0.0; len];
        for part in parts {
            product.iter_mut().zip(part).for_each(|(sum, part)| *sum += part);
        }
        product
    }
}

struct PanelPass<'a> {
    tiles: &'a mut [Tile],
    panels: std::ops::Range<usize>,
    update: Option<&'a RankTwo>,
    x: &'a [f64],
}

impl pulp::WithSimd for PanelPass<'_> {
    /// These panels' part of the product.
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Vec<f64> {
        let mut out = vec![0.0; self.x.len()];
        for panel in self.panels {
            let (row, square) = (panel * PANEL, panel * PANEL / LANES);
            let Some(tiles) = self.tiles.split_off_mut(..=square) else { break };
            let mut sums = [[0.0; LANES]; PANEL];
            let (x, own_x) = (&self.x.as_chunks::<LANES>().0[..=square], by_row(simd, self.x, row));
            // The square on the diagonal is stored whole, so its mirror image is not added.
            let before: Lanes = out.as_chunks::<LANES>().0[square];
            let columns = tiles.iter_mut().zip(x).zip(out.as_chunks_mut::<LANES>().0);
            match self.update {
                Some(RankTwo { scale, left, right }) => {
                    let (scale, u, v) = (
                        simd.splat_f64s(*scale),
                        by_row(simd, &left[0], row),
                        by_row(simd, &left[1], row),
                    );
                    let right =
                        right[0].as_chunks::<LANES>().0.iter().zip(right[1].as_chunks::<LANES>().0);
                    for (((tile, x), out), (a, b)) in columns.zip(right) {
                        update_tile(simd, tile, scale, [&u, &v], [a, b]);
                        multiply_tile(simd, tile, x, &own_x, &mut sums, out);
                    }
                }
                None => {
                    for ((tile, x), out) in columns {
                        multiply_tile(simd, tile, x, &own_x, &mut sums, out);
                    }
                }
            }
            out.as_chunks_mut::<LANES>().0[square] = before;
            for (out, lanes) in out[row..].iter_mut().zip(sums) {
                *out += lanes.iter().sum::<f64>();
            }
        }
        out
    }
}

/// One number for each row of a panel, in every lane.
type ByRow<S> = [<S as Simd>::f64s; PANEL];

#[inline(always)]
fn by_row<S: Simd>(simd: S, vector: &[f64], row: usize) -> ByRow<S> {
    let mut values = [simd.splat_f64s(0.0); PANEL];
    for k in 0..PANEL {
        values[k] = simd.splat_f64s(vector[row + k]);
    }
    values
}

#[inline(always)]
fn update_tile<S: Simd>(
    simd: S,
    tile: &mut Tile,
    scale: S::f64s,
    [u, v]: [&ByRow<S>; 2],
    [a, b]: [&Lanes; 2],
) {
    let (a, b) = (S::as_simd_f64s(a).0, S::as_simd_f64s(b).0);
    for k in 0..PANEL {
        let entries = S::as_mut_simd_f64s(&mut tile.0[k]).0;
        for i in 0..a.len() {
            let change = simd.mul_add_f64s(u[k], a[i], simd.mul_f64s(v[k], b[i]));
            entries[i] = simd.mul_add_f64s(scale, entries[i], change);
        }
    }
}

/// Adds the tile times `x` to `sums`, and its transpose times `own_x` to `out`.
#[inline(always)]
fn multiply_tile<S: Simd>(
    simd: S,
    tile: &Tile,
    x: &Lanes,
    own_x: &ByRow<S>,
    sums: &mut [Lanes; PANEL],
    out: &mut Lanes,
) {
    let (x, out) = (S::as_simd_f64s(x).0, S::as_mut_simd_f64s(out).0);
    for k in 0..PANEL {
        let (entries, sums) = (S::as_simd_f64s(&tile.0[k]).0, S::as_mut_simd_f64s(&mut sums[k]).0);
        for i in 0..x.len() {
            sums[i] = simd.mul_add_f64s(entries[i], x[i], sums[i]);
            out[i] = simd.mul_add_f64s(entries[i], own_x[k], out[i]);
        }
    }
}
