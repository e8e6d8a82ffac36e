//! Models with many groups. A row depends on the parameters of one level of a group, so the Jacobian has
//! a block for each level, bordered by the columns of the shared parameters.

use std::ops::Range;

use super::bound::{BoundModel, Core};
use super::data::MISSING;

/// Shared parameters and those of one block. The factorizations of a fit take time as the cube of this.
pub(crate) const MOST_PARAMETERS: usize = 500;

/// With fewer levels, a dense Jacobian is as fast.
const LEAST_BLOCKS: usize = 16;

/// Where some variables lie among the columns of a row, which has those of its own block first.
#[derive(Debug)]
pub(crate) struct Blocks {
    /// The number of blocks, of columns in each, and of variables.
    pub count: usize,
    pub own: usize,
    pub len: usize,
    /// Block by block, the variable of each column. A parameter that is held has none.
    members: Vec<Option<usize>>,
    pub shared: Vec<usize>,
}

impl Blocks {
    /// For the parameters that have `places` among `len` variables. Replaces each place by its column.
    pub(super) fn new(core: &Core, places: &mut [Option<usize>], len: usize) -> Option<Self> {
        let group = core.block_group.filter(|_| len > 0)?;
        let (own, others): (Vec<usize>, Vec<usize>) = (0..core.grouped_parameters.len())
            .filter(|it| places[core.members(*it)].iter().any(Option::is_some))
            .partition(|it| core.grouped_parameters[*it].group == Some(group));
        let count = core.groups[group].levels.len();
        let (mut members, mut shared) = (vec![None; count * own.len()], Vec::new());
        for (column, &grouped) in own.iter().enumerate() {
            for (block, place) in places[core.members(grouped)].iter_mut().enumerate() {
                members[block * own.len() + column] = *place;
                *place = place.and(Some(column));
            }
        }
        for parameter in others.into_iter().flat_map(|it| core.members(it)) {
            if let Some(place) = &mut places[parameter] {
                shared.push(std::mem::replace(place, own.len() + shared.len()));
            }
        }
        Some(Self { count, own: own.len(), len, members, shared })
    }

    pub fn columns(&self) -> usize {
        self.own + self.shared.len()
    }

    pub fn members(&self, block: usize) -> &[Option<usize>] {
        &self.members[block * self.own..][..self.own]
    }

    /// That of a `column`, in a row of this `block` or of none.
    #[inline]
    pub fn variable(&self, block: Option<usize>, column: usize) -> Option<usize> {
        match column.checked_sub(self.own) {
            Some(shared) => Some(self.shared[shared]),
            None => self.members[block? * self.own + column],
        }
    }
}

impl Core {
    /// Chooses the group whose levels are blocks. Returns the number of parameters that are shared or in one block.
    pub(super) fn choose_blocks(&mut self) -> usize {
        let levels = |group: usize| self.groups[group].levels.len();
        let saved = |group: &usize| {
            let own = self.grouped_parameters.iter().filter(|it| it.group == Some(*group));
            own.count() * levels(*group).saturating_sub(1)
        };
        let (best, all) = ((0..self.groups.len()).max_by_key(saved), self.parameters.len());
        let left = all - best.as_ref().map_or(0, saved);
        self.block_group =
            best.filter(|it| left < all && (levels(*it) >= LEAST_BLOCKS || all > MOST_PARAMETERS));
        left
    }

    #[inline]
    pub(crate) fn block_of_row(&self, row: usize) -> Option<usize> {
        let code = self.groups[self.block_group?].codes[row];
        (code != MISSING).then_some(code as usize)
    }

    /// None for a shared one.
    pub(crate) fn block_of_parameter(&self, parameter: usize) -> Option<usize> {
        let (group, all) = (self.block_group?, self.grouped_parameters.iter());
        let mut blocks =
            all.filter(|it| it.group == Some(group)).map(|it| parameter.wrapping_sub(it.first));
        blocks.find(|block| *block < self.groups[group].levels.len())
    }
}

impl BoundModel {
    /// The label of each block, if it has any.
    pub(crate) fn block_labels(&self) -> &[String] {
        self.core.block_group.map_or(&[], |group| &self.core.groups[group].levels)
    }

    /// For each value, the block that it depends on.
    pub(crate) fn blocks_of_values(&self) -> impl Iterator<Item = Option<usize>> {
        self.observations.iter().flat_map(move |observation| {
            let has_block =
                self.core.block_group.is_some_and(|it| observation.groups.contains(&it));
            observation
                .rows
                .iter()
                .map(move |row| self.core.block_of_row(*row).filter(|_| has_block))
        })
    }

    /// For each block, the sum of a `term` over the indices of its values.
    pub(crate) fn sum_by_block(&self, term: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.block_labels().len()];
        for (index, block) in self.blocks_of_values().enumerate() {
            block.into_iter().for_each(|block| sums[block] += term(index));
        }
        sums
    }

    /// The members of each parameter that has one for every block.
    pub(crate) fn block_parameters(&self) -> Vec<Range<usize>> {
        let all = self.core.grouped_parameters.iter().enumerate();
        let own = all.filter(|(_, it)| it.group.is_some() && it.group == self.core.block_group);
        own.map(|(grouped, _)| self.core.members(grouped)).collect()
    }
}
