//! Which parts of the flat vector are matrices, and how large their factors may be.

use serde::{Deserialize, Serialize};

/// Whether the default method learns a factor for the inputs and one for the outputs of each weight
/// matrix. `docs/methods.md` explains them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Factors {
    /// For each tensor, as long as they describe its curvature better than a diagonal does.
    #[default]
    Auto,
    /// For every tensor of two or more dimensions, as far as the memory budget allows.
    Always,
    /// A diagonal for all.
    Never,
}

/// A side longer than this is cut into blocks: the cost of a root grows with the cube of its width.
const WIDEST_BLOCK: usize = 72;

/// The same on a device, whose products come in tiles of this size: one row more costs as much again.
const WIDEST_BLOCK_ON_DEVICE: usize = 64;

/// A side longer than this, such as a vocabulary, gets a diagonal: its neighbours are unrelated.
const LONGEST_BLOCKED_SIDE: usize = 4096;

/// Elements that are worked on at a time along a side with a diagonal.
const BAND_ELEMENTS: usize = 1 << 14;

/// The share of the memory budget that the factors may take.
const BUDGET_SHARE: usize = 4;

/// One side of a matrix, in blocks of `width`; the last may be narrower.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Blocking {
    pub len: usize,
    pub width: usize,
}

/// A weight and, as one more row, the bias that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LayerShape {
    pub start: usize,
    /// Rows, then columns.
    pub blockings: [Blocking; 2],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FactorPlan {
    pub(super) layer_shapes: Vec<LayerShape>,
    /// The places that the other kind of kernels would have. A run that has moved keeps those.
    pub(super) alternative: Vec<LayerShape>,
    pub(super) is_forced: bool,
}

impl Blocking {
    fn new(len: usize, widest: usize) -> Self {
        let width = if len > LONGEST_BLOCKED_SIDE { 1 } else { len.div_ceil(len.div_ceil(widest)) };
        Self { len, width }
    }

    /// Numbers in one matrix of this side's blocks.
    pub fn area(self) -> usize {
        self.len / self.width * self.width.pow(2) + (self.len % self.width).pow(2)
    }
}

impl LayerShape {
    pub fn range(&self) -> std::ops::Range<usize> {
        self.start..self.start + self.blockings[0].len * self.blockings[1].len
    }

    /// The summed cubes of its blocks, which the time of their roots follows.
    pub fn root_work(&self) -> usize {
        self.blockings.iter().map(|blocking| blocking.area() * blocking.width).sum()
    }

    /// Elements that are worked on at a time.
    pub fn band(&self) -> usize {
        self.band_rows() * self.blockings[1].len
    }

    /// How many rows are worked on at a time.
    pub fn band_rows(&self) -> usize {
        let [rows, columns] = self.blockings;
        if rows.width > 1 { rows.width } else { (BAND_ELEMENTS / columns.len).clamp(1, rows.len) }
    }
}

impl FactorPlan {
    /// For tensors of these `shapes`, laid end to end, within `budget` bytes for the whole preconditioner.
    pub fn new(
        shapes: &[Vec<usize>],
        factors: Factors,
        budget: Option<usize>,
        is_on_device: bool,
    ) -> Self {
        let matrices = matrices(shapes);
        // The pairs of a model that is one column already hold all that its factor could.
        let is_pointless = matrices.iter().all(|(_, sides)| sides.contains(&1));
        if factors == Factors::Never || (factors == Factors::Auto && is_pointless) {
            return Self::default();
        }
        let blocking = |widest: usize| -> Vec<LayerShape> {
            let shape = |&(start, sides): &(usize, [usize; 2])| LayerShape {
                start,
                blockings: sides.map(|len| Blocking::new(len, widest)),
            };
            matrices.iter().map(shape).collect()
        };
        let [layer_shapes, alternative] = [is_on_device, !is_on_device].map(|is_on_device| {
            let widest = if is_on_device { WIDEST_BLOCK_ON_DEVICE } else { WIDEST_BLOCK };
            let widths = std::iter::successors(Some(widest), |widest| {
                Some(widest / 2).filter(|half| *half > 0)
            });
            let is_affordable = |layer_shapes: &Vec<LayerShape>| {
                budget.is_none_or(|budget| bytes(layer_shapes) <= budget / BUDGET_SHARE)
            };
            widths.map(blocking).find(is_affordable).unwrap_or_default()
        });
        let alternative = if alternative.is_empty() { layer_shapes.clone() } else { alternative };
        Self { layer_shapes, alternative, is_forced: factors == Factors::Always }
    }

    pub fn bytes(&self) -> usize {
        bytes(&self.layer_shapes)
    }
}

/// Of the factors and their workspace.
fn bytes(layer_shapes: &[LayerShape]) -> usize {
    let factors: usize = layer_shapes
        .iter()
        .flat_map(|shape| shape.blockings)
        .map(|blocking| 4 * blocking.area() + blocking.len)
        .sum();
    (factors + 3 * layer_shapes.iter().map(LayerShape::band).max().unwrap_or(0)) * size_of::<f32>()
}

/// The start and the sides of each tensor of two or more dimensions, as its first against the rest.
fn matrices(shapes: &[Vec<usize>]) -> Vec<(usize, [usize; 2])> {
    let (mut found, mut start) = (Vec::new(), 0);
    for (index, shape) in shapes.iter().enumerate() {
        let count: usize = shape.iter().product();
        if shape.len() >= 2 {
            // Dimensions of 1 in front, as in a batch of one image, say nothing.
            let leading = shape[..shape.len() - 2].iter().take_while(|len| **len == 1).count();
            let (rows, columns) = (shape[leading], count / shape[leading]);
            let has_bias =
                shape.len() == 2 && shapes.get(index + 1).is_some_and(|next| *next == [columns]);
            found.push((start, [rows + usize::from(has_bias), columns]));
        }
        start += count;
    }
    found
}
