//! Binds a model's differential equations to the data, and checks that its rows can be runs of them.

use super::binder::Binder;
use super::bound::{Core, Observation};
use super::graph::{Id, Node};
use super::syntax::Statement;
use super::system::{OdeSystem, StateVariable};
use crate::error::Error;
use crate::setting::Setting;

impl Binder<'_> {
    /// None for a model without equations. The derivatives come later.
    pub(super) fn system(&mut self) -> Result<Option<OdeSystem>, Error> {
        let model = self.model;
        let Some((time, start)) = model.clock() else {
            return match model.runs {
                Some(_) => Err(Error::Combination(format!(
                    "{} needs differential equations; for a parameter for each group, write it as in A[group]",
                    model.setting_names.of(Setting::Runs)
                ))),
                None => Ok(None),
            };
        };
        if !cfg!(feature = "dynamics") {
            return Err(Error::Combination(
                "differential equations need burn-ncg's feature `dynamics`".into(),
            ));
        }
        let time_node = self.required_column(time)?;
        let mut states = Vec::new();
        for statement in model.statements.iter() {
            let Statement::Rate { state, right, .. } = statement else { continue };
            let initial = model.initial(state).map_or(Ok(time_node), |right| self.build(right))?;
            if self.core.graph.parts([initial]).into_iter().any(|id| id == time_node)
                || self.core.graph.dependencies[initial].on_states
            {
                return Err(Error::Input(format!(
                    "the initial value of {state:?} may use numbers, parameters and constant columns, but neither a state nor the time"
                )));
            }
            let finite = self
                .data
                .numbers(state)
                .unwrap_or_default()
                .iter()
                .filter(|value| value.is_finite());
            let fitted = self
                .fitted
                .and_then(|it| it.system.as_ref())
                .map(|it| it.states[states.len()].measured);
            let measured = fitted
                .unwrap_or_else(|| finite.fold(0.0, |most: f64, value| most.max(value.abs())));
            let (rate, name) = (self.build(right)?, state.clone());
            if [rate, initial].iter().any(|it| self.core.graph.dependencies[*it].on_integrals) {
                return Err(Error::Input(format!(
                    "the equation of {state:?} has an integral: make that a state of its own"
                )));
            }
            states.push(StateVariable {
                name,
                rate,
                initial,
                rate_derivatives: Vec::new(),
                initial_derivatives: Vec::new(),
                measured,
            });
        }
        let runs =
            model.runs.as_ref().map(|it| self.group(std::slice::from_ref(it))).transpose()?;
        let Node::Column(time) = self.core.graph.nodes[time_node] else {
            return Err(self.data.lacks(time));
        };
        Ok(Some(OdeSystem { states, time, time_node, start, runs }))
    }
}

impl Core {
    /// `root`, and if it reads a state, the time and the equations.
    pub fn with_equations(&self, root: Id) -> Vec<Id> {
        let system = self.system.iter().filter(|_| self.graph.dependencies[root].on_states);
        system.flat_map(|system| system.roots().chain([system.time_node])).chain([root]).collect()
    }

    /// Refuses a time before the start, and a column or a group of the equations that changes within a run.
    pub(super) fn check_runs(&self, observations: &[Observation]) -> Result<(), Error> {
        let Some(system) = &self.system else { return Ok(()) };
        let readers = observations
            .iter()
            .filter(|observation| self.graph.dependencies[observation.root].on_states);
        if readers.clone().next().is_none() {
            return Err(Error::Input("no observation reads a state: name one like its column, or add a statement such as \"y = A\"".into()));
        }
        let (time, runs) =
            (&self.columns[system.time], system.runs.map(|group| &self.groups[group]));
        let (columns, groups) = self.inputs(system.roots());
        let mut firsts = vec![None; runs.map_or(1, |runs| runs.levels.len())];
        for &row in readers.flat_map(|observation| &observation.rows) {
            if !(system.start..f64::INFINITY).contains(&time.values[row]) {
                let fault = format!(
                    "{} is {}, but the equations start at {}",
                    time.name, time.values[row], system.start
                );
                return Err(Error::Row { row, fault });
            }
            let first = *firsts[runs.map_or(0, |runs| runs.codes[row] as usize)].get_or_insert(row);
            let changed = columns
                .iter()
                .filter(|it| it.name != time.name && it.values[row] != it.values[first])
                .map(|it| it.name.clone());
            if let Some(name) = changed
                .chain(
                    groups
                        .iter()
                        .map(|it| &self.groups[*it])
                        .filter(|it| it.codes[row] != it.codes[first])
                        .map(|it| it.name()),
                )
                .next()
            {
                let fault = format!(
                    "the column {name:?} changes within a run of the equations: name a column that tells the runs apart ({}), or write the change as a formula of the time",
                    self.model.setting_names.of(Setting::Runs)
                );
                return Err(Error::Row { row, fault });
            }
        }
        Ok(())
    }
}
