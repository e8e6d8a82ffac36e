//! Which parts of the flat vector are matrices, and what form their factors take.

use serde::{Deserialize, Serialize};

/// Whether the default method learns a factor for the inputs and one for the outputs of each weight
/// matrix. `docs/methods.md` explains them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Factors {
    /// For each tensor, as long as they describe its curvature clearly better than a scalar.
    #[default]
    Auto,
    /// For every tensor of two or more dimensions, as far as the memory budget allows.
    Always,
    /// A diagonal for all.
    Never,
}

/// A longer side gets a low-rank factor. The cost of a dense root grows with the cube of its size,
/// and most of its small eigenvalues would be noise.
const LONGEST_DENSE_SIDE: usize = 72;

/// The rank of the other factors. A higher one fits more noise, and saves no evaluations.
const RANK: usize = 4;

/// The longest dense side and the rank, from the best choice to the one that takes least memory.
const CHOICES: [(usize, usize); 4] = [(LONGEST_DENSE_SIDE, RANK), (16, RANK), (16, 1), (2, 1)];

/// Elements that are worked on at a time, if the rows have a low-rank factor.
const BAND_ELEMENTS: usize = 1 << 14;

/// The share of the memory budget that the factors may take.
const BUDGET_SHARE: usize = 4;

/// One side of a matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SideShape {
    pub len: usize,
    /// None for a dense factor.
    pub rank: Option<usize>,
}

/// A weight and, as one more row, the bias that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct LayerShape {
    pub start: usize,
    /// Rows, then columns.
    pub sides: [SideShape; 2],
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FactorPlan {
    pub(super) layer_shapes: Vec<LayerShape>,
    pub(super) is_forced: bool,
    /// Whether every matrix has a bias, as in a network of `Linear` layers.
    pub(super) is_dense_network: bool,
}

impl SideShape {
    fn new(len: usize, (longest_dense, rank): (usize, usize)) -> Self {
        Self { len, rank: (len > longest_dense).then_some(rank) }
    }

    /// Where memory is no constraint.
    pub fn preferred(len: usize) -> Self {
        Self::new(len, CHOICES[0])
    }

    /// The numbers in a sketch of `A Aᵀ`: all of it, or its product with the basis and then its diagonal.
    pub fn sketch_len(self) -> usize {
        self.len * self.rank.map_or(self.len, |rank| rank + 1)
    }

    /// The numbers that the factor keeps, and those of two sketches.
    fn numbers(self) -> usize {
        2 * self.sketch_len() + self.len * self.rank.map_or(4 * self.len + 1, |rank| 3 * rank + 3)
    }
}

impl LayerShape {
    /// Its start and the lengths of its sides.
    pub fn place(&self) -> (usize, [usize; 2]) {
        (self.start, self.sides.map(|side| side.len))
    }

    pub fn range(&self) -> std::ops::Range<usize> {
        self.start..self.start + self.sides[0].len * self.sides[1].len
    }

    /// The summed cubes of its dense sides, which the time of their roots follows.
    pub fn root_work(&self) -> usize {
        self.sides.iter().filter(|side| side.rank.is_none()).map(|side| side.len.pow(3)).sum()
    }

    /// Elements that are worked on at a time.
    pub fn band(&self) -> usize {
        self.band_rows() * self.sides[1].len
    }

    /// How many rows are worked on at a time.
    pub fn band_rows(&self) -> usize {
        let [rows, columns] = self.sides;
        if rows.rank.is_none() {
            rows.len
        } else {
            (BAND_ELEMENTS / columns.len).clamp(1, rows.len)
        }
    }
}

impl FactorPlan {
    /// For tensors of these `shapes`, laid end to end, within `budget` bytes for the whole preconditioner.
    pub fn new(shapes: &[Vec<usize>], factors: Factors, budget: Option<usize>) -> Self {
        let matrices = matrices(shapes);
        // The pairs of a model that is one column already hold all that its factor could.
        let is_pointless = matrices.iter().all(|matrix| matrix.lens.contains(&1));
        if factors == Factors::Never || (factors == Factors::Auto && is_pointless) {
            return Self::default();
        }
        let is_dense_network = matrices.iter().all(|matrix| matrix.has_bias);
        let plans = CHOICES.into_iter().map(|choice| {
            let shape = |&Matrix { start, lens, .. }: &Matrix| LayerShape {
                start,
                sides: lens.map(|len| SideShape::new(len, choice)),
            };
            let layer_shapes = matrices.iter().map(shape).collect();
            Self { layer_shapes, is_forced: factors == Factors::Always, is_dense_network }
        });
        let is_affordable =
            |plan: &Self| budget.is_none_or(|all| plan.bytes() <= all / BUDGET_SHARE);
        plans.into_iter().find(is_affordable).unwrap_or_default()
    }

    /// Of the factors and their workspace.
    pub fn bytes(&self) -> usize {
        let shapes = || self.layer_shapes.iter();
        let factors: usize = shapes().flat_map(|shape| shape.sides).map(SideShape::numbers).sum();
        (factors + 3 * shapes().map(LayerShape::band).max().unwrap_or(0)) * size_of::<f32>()
    }

    /// Whether it is a dense network with hidden layers and no long side. Their factors help from the first steps.
    pub(super) fn is_small_network(&self) -> bool {
        self.is_dense_network
            && self.layer_shapes.len() > 1
            && self
                .layer_shapes
                .iter()
                .flat_map(|shape| shape.sides)
                .all(|side| side.rank.is_none())
    }
}

struct Matrix {
    start: usize,
    lens: [usize; 2],

    has_bias: bool,
}

/// Each tensor of two or more dimensions, as its first against the rest.
fn matrices(shapes: &[Vec<usize>]) -> Vec<Matrix> {
    let (mut found, mut start) = (Vec::new(), 0);
    for (index, shape) in shapes.iter().enumerate() {
        let count: usize = shape.iter().product();
        if shape.len() >= 2 {
            // Dimensions of 1 in front, as in a batch of one image, say nothing.
            let leading = shape[..shape.len() - 2].iter().take_while(|len| **len == 1).count();
            let (rows, columns) = (shape[leading], count / shape[leading]);
            let has_bias =
                shape.len() == 2 && shapes.get(index + 1).is_some_and(|next| *next == [columns]);
            let lens = [rows + usize::from(has_bias), columns];
            found.push(Matrix { start, lens, has_bias });
        }
        start += count;
    }
    found
}
