//! A model on a few of its values, with only the parameters of their groups. Work on it takes no longer
//! for the other groups, however many they are.

use super::binding::binder::Binder;
use super::bound::BoundModel;
use crate::error::Error;

pub(crate) struct Part {
    pub model: BoundModel,
    /// For each of its parameters, that of the whole model. One that none of its values reads may have none.
    pub parameters: Vec<Option<usize>>,
}

impl BoundModel {
    /// Of the values at these `indices`, which must rise.
    pub(crate) fn part(&self, indices: &[usize]) -> Result<Part, Error> {
        let mut first = 0;
        let places: Vec<Vec<usize>> = (self.observations.iter())
            .map(|observation| {
                let own = first..first + observation.rows.len();
                first = own.end;
                indices.iter().filter(|it| own.contains(it)).map(|it| it - own.start).collect()
            })
            .collect();
        let each = || self.observations.iter().zip(&places);
        let mut rows: Vec<usize> =
            each().flat_map(|(whole, places)| places.iter().map(|it| whole.rows[*it])).collect();
        rows.sort_unstable();
        rows.dedup();

        let data = self.core.data.select(&rows);
        let mut binder = Binder::new(&self.core.model, &data, Some(&self.core));
        (binder.keeps_schedule, binder.keeps_levels) = (self.has_schedule(), false);
        let mut model = binder.finish()?.within(&self.deadline);
        let mut observations = model.observations.to_vec();
        for (own, (whole, places)) in observations.iter_mut().zip(each()) {
            let row = |place: &usize| rows.partition_point(|row| *row < whole.rows[*place]);
            own.rows = places.iter().map(row).collect();
            own.values = places.iter().map(|place| whole.values[*place]).collect();
        }
        let mut parameters = vec![None; model.parameters().len()];
        for own in &observations {
            let equations = model.core.system.iter().flat_map(|system| system.roots());
            let read = model.core.graph.grouped_parameters(equations.chain([own.root]));
            for (grouped, &row) in
                read.iter().flat_map(|it| own.rows.iter().map(move |row| (*it, row)))
            {
                if let Some(member) = model.core.member(grouped, row) {
                    parameters[member] = self.core.member(grouped, rows[row]);
                }
            }
        }
        model.observations = observations.into();
        Ok(Part { model, parameters })
    }

    /// Without the observations that have no rows.
    pub(crate) fn observed_only(self) -> Self {
        let kept = self.observations.iter().filter(|it| !it.rows.is_empty()).cloned();
        Self { observations: kept.collect(), ..self }
    }
}
