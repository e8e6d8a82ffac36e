//! One member of a grouped parameter, as in `change := K["old"]/K["new"]`.

use super::binder::Binder;
use crate::error::{Error, some_names};
use crate::model::bound::GroupedParameter;
use crate::model::graph::{Dependencies, Id, Node};

impl Binder<'_> {
    /// Whether the `subscripts` of the parameter `name` are a level, and not its columns.
    pub(super) fn is_level(&self, name: &str, subscripts: &[String]) -> bool {
        let is_column = match self.fitted {
            Some(fitted) => fitted.groups.iter().any(|group| group.columns == subscripts),
            None => self.data.has(&subscripts[0]),
        };
        !is_column && self.model.subscripts(name).len() > 1
    }

    pub(super) fn member(&mut self, name: &str, level: &str) -> Id {
        let all = &mut self.core.grouped_parameters;
        let known = all.iter().position(|it| it.name == name && it.level.as_deref() == Some(level));
        let index = known.unwrap_or_else(|| {
            all.push(GroupedParameter {
                name: name.into(),
                group: None,
                first: 0,
                level: Some(level.into()),
            });
            all.len() - 1
        });
        let dependencies = Dependencies { on_parameters: true, ..Dependencies::default() };
        self.core.graph.leaf(Node::GroupedParameter(index), dependencies)
    }

    /// Once the parameters have their names. `used` are the grouped parameters that the observations read.
    pub(super) fn place_members(&mut self, used: &[usize]) -> Result<(), Error> {
        let core = &mut self.core;
        for (index, GroupedParameter { name, first, level, .. }) in
            core.grouped_parameters.iter_mut().enumerate()
        {
            let Some(level) = level else { continue };
            refuse_unless!(
                !used.contains(&index),
                "there is no column {level:?}, and the one member {name}[{level:?}] can only be used in a definition that no observation reads; in an observation, test the label with where"
            );
            let (whole, prefix) = (format!("{name}[{level}]"), format!("{name}["));
            let found = core.parameters.iter().position(|it| *it == whole);
            // Some rows of a fitted model give no derived values, so they may lack it.
            let Some(parameter) = found.or(self.fitted.map(|_| 0)) else {
                let others = core.parameters.iter().filter(|it| it.starts_with(&prefix));
                refuse!(
                    "there is no column {level:?}, and no parameter {whole:?}; there are: {}",
                    some_names(others)
                );
            };
            *first = core.parameters.len() + core.aliases.len();
            core.aliases.push(parameter);
        }
        Ok(())
    }
}
