//! One model on many tables with the same columns. Building its graph takes longer than fitting a few rows.

use std::sync::Arc;

use crate::error::Error;
use crate::model::bound::{BoundModel, Column, ColumnKind, Core, Observation};
use crate::model::data::Data;
use crate::model::language::parsed::Model;

impl Model {
    /// [`Self::bind`], with the graph of `other` if that serves. That must be this model on the same columns.
    pub(crate) fn bind_like(
        &self,
        other: Option<&BoundModel>,
        data: &Data,
    ) -> Result<BoundModel, Error> {
        other.and_then(|other| other.repeated(data)).map_or_else(|| self.bind(data), Ok)
    }
}

impl BoundModel {
    /// None if more than the columns depend on the data, or if anything is wrong with those.
    fn repeated(&self, data: &Data) -> Option<Self> {
        let old = &*self.core;
        (old.groups.is_empty() && old.system.is_none()).then_some(())?;
        let column = |Column { name, kind, .. }: &Column| {
            let values =
                data.shared_numbers(name).filter(|_| *kind == ColumnKind::Numbers)?.clone();
            Some(Column { name: name.clone(), kind: *kind, values })
        };
        let core = Core {
            model: old.model.clone(),
            data: data.clone(),
            graph: old.graph.clone(),
            columns: old.columns.iter().map(column).collect::<Option<_>>()?,
            groups: Vec::new(),
            grouped_parameters: old.grouped_parameters.clone(),
            parameters: old.parameters.clone(),
            aliases: Vec::new(),
            derived: old.derived.clone(),
            system: None,
            observed_states: Vec::new(),
            ..*old
        };
        let count = data.rows().ok()?;
        let observation = |old: &Observation| {
            let rows = core.complete_rows([old.root, old.left?], count);
            let values = core.evaluate(old.left?, &rows, &[]);
            (!rows.is_empty() && values.iter().all(|it| it.is_finite()))
                .then(|| old.on_rows(rows, values))
        };
        let observations = self.observations.iter().map(observation).collect::<Option<_>>()?;
        Some(Self { core: Arc::new(core), observations, ..self.clone() })
    }
}
