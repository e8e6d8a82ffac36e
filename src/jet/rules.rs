//! The chain rule and the product rule for each carried derivative, as lists of terms.
//!
//! For a derivative by the inputs `I`, Faà di Bruno's formula sums over the partitions `π` of `I`, and
//! Leibniz's over its subsets:
//!
//! ```text
//! ∂ᴵ f(z) = Σ f⁽|π|⁾(z) Π ∂ᴮz  over the blocks B of π,      ∂ᴵ (a b) = Σ ∂ᴮa ∂ᴵ⁻ᴮb.
//! ```
//!
//! A Laplacian's terms are those of its second derivatives, with their sum as one component.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use crate::error::Error;

const HIGHEST_ORDER: usize = 4;

/// Inputs are in ascending order.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Derivative {
    Partial(Vec<usize>),
    Laplacian(Vec<usize>),
}

fn sorted(values: impl IntoIterator<Item = usize>) -> Vec<usize> {
    let mut values: Vec<usize> = values.into_iter().collect();
    values.sort_unstable();
    values
}

impl Derivative {
    pub fn partial(inputs: impl IntoIterator<Item = usize>) -> Self {
        Self::Partial(sorted(inputs))
    }

    pub fn laplacian(inputs: impl IntoIterator<Item = usize>) -> Self {
        Self::Laplacian(sorted(inputs))
    }

    fn validate(&self, count: usize) -> Result<(), Error> {
        let (Self::Partial(inputs) | Self::Laplacian(inputs)) = self;
        let fault = match self {
            _ if inputs.is_empty() => "names no input".to_owned(),
            _ if inputs.iter().any(|input| *input >= count) => {
                format!(
                    "names an input that the points lack: they have {count} columns, counted from 0"
                )
            }
            Self::Partial(_) if inputs.len() > HIGHEST_ORDER => {
                format!("is above order {HIGHEST_ORDER}")
            }
            Self::Laplacian(_) if inputs.windows(2).any(|pair| pair[0] == pair[1]) => {
                "names an input twice".to_owned()
            }
            _ => return Ok(()),
        };
        Err(input_error!("`{self}` {fault}"))
    }

    /// The partial derivatives that it sums.
    fn summands(&self) -> Vec<Vec<usize>> {
        match self {
            Self::Partial(inputs) => vec![inputs.clone()],
            Self::Laplacian(inputs) => inputs.iter().map(|input| vec![*input; 2]).collect(),
        }
    }
}

impl fmt::Display for Derivative {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Partial(inputs) => write!(f, "partial({inputs:?})"),
            Self::Laplacian(inputs) => write!(f, "laplacian({inputs:?})"),
        }
    }
}

/// The terms of one derivative, apart from `f′ ∂z`, `a ∂b` and `b ∂a`. Each maps the indices of
/// its factors in [`Rules::carried`] to its coefficient.
#[derive(Debug)]
pub(super) struct Rule {
    pub derivative: Derivative,
    pub chain: BTreeMap<Vec<usize>, f64>,
    pub product: BTreeMap<[usize; 2], f64>,
}

#[derive(Debug)]
pub(super) struct Rules {
    pub carried: Vec<Rule>,
    /// The highest order among them.
    pub order: usize,
}

/// Each way to split `inputs` in two, with neither part empty.
fn splits(inputs: &[usize]) -> impl Iterator<Item = [Vec<usize>; 2]> + '_ {
    (1..(1usize << inputs.len()) - 1).map(move |mask| {
        [1, 0].map(|bit| {
            (0..inputs.len()).filter(|k| mask >> k & 1 == bit).map(|k| inputs[k]).collect()
        })
    })
}

fn partitions(inputs: &[usize]) -> Vec<Vec<Vec<usize>>> {
    let Some((last, rest)) = inputs.split_last() else { return vec![Vec::new()] };
    let extended = |partition: Vec<Vec<usize>>| {
        (0..=partition.len()).map(move |block| {
            let mut partition = partition.clone();
            partition.resize(partition.len().max(block + 1), Vec::new());
            partition[block].push(*last);
            partition
        })
    };
    partitions(rest).into_iter().flat_map(extended).collect()
}

impl Rules {
    /// For points with `count` inputs.
    pub fn new(wanted: &[Derivative], count: usize) -> Result<Self, Error> {
        wanted.iter().try_for_each(|derivative| derivative.validate(count))?;
        let summands: Vec<Vec<usize>> = wanted.iter().flat_map(Derivative::summands).collect();
        let lower = summands
            .iter()
            .flat_map(|inputs| splits(inputs))
            .map(|[part, _]| Derivative::Partial(part));
        let carried: BTreeSet<Derivative> = wanted.iter().cloned().chain(lower).collect();
        let index = |inputs: Vec<usize>| carried.range(..Derivative::Partial(inputs)).count();
        let rule = |derivative: &Derivative| {
            let (mut chain, mut product) = (BTreeMap::new(), BTreeMap::new());
            for inputs in derivative.summands() {
                for partition in partitions(&inputs).into_iter().filter(|blocks| blocks.len() > 1) {
                    *chain.entry(sorted(partition.into_iter().map(index))).or_default() += 1.0;
                }
                for split in splits(&inputs) {
                    *product.entry(split.map(index)).or_default() += 1.0;
                }
            }
            Rule { derivative: derivative.clone(), chain, product }
        };
        let order = summands.iter().map(Vec::len).max().unwrap_or(0);
        Ok(Self { carried: carried.iter().map(rule).collect(), order })
    }
}
