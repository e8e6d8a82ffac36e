//! Binds a model's differential equations to the data, and checks that its rows can be runs of them.

use super::binder::Binder;
use crate::error::Error;
use crate::model::bound::{ColumnKind, Core, Observation};
use crate::model::dates;
use crate::model::dynamics::system::{Dose, Event, OdeSystem, StateVariable};
use crate::model::experiment::Experiment;
use crate::model::experiment::reader::Fitted;
use crate::model::graph::{Binary, Id, Node, Unary};
use crate::model::language::syntax::{Item, Statement, distinct};
use crate::setting::Setting;
use crate::solver::vector::max_norm;

/// Unless an observation asks for more, a state is resolved down to this share of its size.
const USUAL_RESOLUTION: f64 = 1e-2;
const LOGARITHMIC_RESOLUTION: f64 = 1e-12;
const FINEST_RESOLUTION: f64 = 1e-100;

impl<'a> Binder<'a> {
    /// None for a model without equations. The derivatives come later.
    pub(crate) fn system(&mut self) -> Result<Option<OdeSystem>, Error> {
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
        let time_node = self.required_column(time, ColumnKind::Numbers)?;
        let Node::Column(time) = self.core.graph.nodes[time_node] else {
            return Err(self.data.lacks(time));
        };
        let (events, doses) = self.jumps(time_node)?;
        let system = OdeSystem {
            states: self.state_variables(time_node)?,
            events,
            doses,
            surfaces: Vec::new(),
            time,
            time_node,
            start: self.start(start)?,
            runs: model.runs.as_ref().map(|it| self.group(std::slice::from_ref(it))).transpose()?,
            inputs: Vec::new(),
            experiment: Experiment::default(),
        };
        refuse_unless!(
            !system.roots().any(|root| self.core.graph.dependencies[root].on_integrals),
            "a differential equation has an integral: make that a state of its own"
        );
        Ok(Some(system))
    }

    /// Gives the system its experiment, which for a filtered table is read from the whole of it.
    pub(crate) fn add_experiment(&mut self, mut system: OdeSystem) -> Result<(), Error> {
        let keeps_schedule = self.keeps_schedule;
        let fitted = self
            .fitted
            .and_then(|it| it.system.as_ref())
            .map(|system| Fitted { system, keeps_schedule });
        match self.data.unfiltered().filter(|_| !keeps_schedule) {
            Some(whole) => {
                let mut binder = Binder::new(self.model, &whole.data, self.fitted);
                binder.build_statements()?;
                if let Some(mut own) = binder.system()? {
                    binder.core.read_experiment(&mut own, Some(&whole), fitted)?;
                    (system.inputs, system.experiment) = (own.inputs, own.experiment);
                }
            }
            None => self.core.read_experiment(&mut system, None, fitted)?,
        }
        // A column that tells runs apart could be mistaken for an input.
        let inputs = distinct(system.inputs.iter().map(|it| self.core.columns[*it].name.as_str()))
            .join(", ");
        let note =
            format!("columns that change within a run are taken as measured inputs: {inputs}");
        system.experiment.notes.extend((!inputs.is_empty()).then_some(note));
        let observed = if fitted.is_some() { Vec::new() } else { self.model.observed_columns() };
        self.core.fill_gaps(&system, &observed, keeps_schedule);
        self.core.system = Some(system);
        Ok(())
    }

    fn start(&mut self, start: &'a Item) -> Result<Id, Error> {
        let name = match start {
            Item::Number(start) => return Ok(self.core.graph.number(*start)),
            other => other.name().unwrap_or_default(),
        };
        if self.model.definition(name).is_none()
            && self.data.numbers(name).is_none()
            && dates::literal(name)?.is_none()
        {
            refuse!(
                "the starting time {name:?} must be a number, a column, or a date such as \"2021-03-01\""
            );
        }
        let id = self.name(name)?;
        match self.core.graph.dependencies[id].on_parameters {
            true => Err(input_error!("the starting time {name:?} cannot depend on a parameter")),
            false => Ok(id),
        }
    }

    fn state_variables(&mut self, time_node: Id) -> Result<Vec<StateVariable>, Error> {
        let (names, mut states) = (self.states.names.clone(), Vec::new());
        for (index, name) in names.iter().enumerate() {
            let (rate, initial) = (self.rate(index)?, self.initial(index)?);
            let is_steady = self.model.initial(name).is_some_and(|it| it[..] == [Item::Steady]);
            let graph = &self.core.graph;
            let is_unknown = |id: Id| {
                id == time_node || matches!(graph.nodes[id], Node::State(it) if it < names.len())
            };
            if !is_steady && graph.parts([initial]).into_iter().any(is_unknown) {
                refuse!(
                    "the initial value of {name:?} may use numbers, parameters, columns and other initial values, but neither a state nor the time"
                );
            }
            let finite = self
                .data
                .numbers(name)
                .unwrap_or_default()
                .iter()
                .filter(|value| value.is_finite());
            let fitted =
                self.fitted.and_then(|it| it.system.as_ref()).map(|it| it.states[index].measured);
            let measured = fitted.unwrap_or_else(|| max_norm(finite));
            let (name, rate, initial) = ((*name).to_owned(), rate.into(), initial.into());
            states.push(StateVariable {
                name,
                rate,
                initial,
                is_steady,
                measured,
                resolution: USUAL_RESOLUTION,
            });
        }
        let zero = self.core.graph.number(0.0);
        for &(state, initial) in &self.states.remembered {
            let (rate, initial) = (zero.into(), initial.into());
            states.push(StateVariable { rate, initial, is_steady: false, ..states[state].clone() });
        }
        Ok(states)
    }

    fn jumps(&mut self, time_node: Id) -> Result<(Vec<Event>, Vec<Dose>), Error> {
        let (mut events, mut doses) = (Vec::new(), Vec::new());
        for statement in self.model.statements.iter() {
            match statement {
                Statement::Event { test, assignments: written } => {
                    let (test, mut assignments) = (self.build(test)?, Vec::new());
                    self.check_test(test, time_node)?;
                    for (state, value) in written {
                        assignments
                            .extend(self.states.index(state).zip(Some(self.build(value)?.into())));
                    }
                    events.push(Event { test, assignments });
                }
                Statement::Dose { state: name, amount } => {
                    let (amount, state) =
                        (self.build(amount)?, self.states.index(name).unwrap_or_default());
                    let graph = &mut self.core.graph;
                    let mut columns = graph.columns([amount]);
                    columns.retain(|it| Node::Column(*it) != graph.nodes[time_node]);
                    refuse_unless!(
                        !columns.is_empty(),
                        "the doses of {name:?} must come from a column of the table; for a dose at a given time, write when t >= 5: {name} += 100"
                    );
                    let old = graph.state(state);
                    let assignments = vec![(state, graph.binary(Binary::Add, old, amount).into())];
                    doses.push(Dose { amount, columns, assignments });
                }
                _ => {}
            }
        }
        Ok((events, doses))
    }

    /// No step would land on the one moment at which `t == 5` holds.
    fn check_test(&self, test: Id, time_node: Id) -> Result<(), Error> {
        let graph = &self.core.graph;
        let mut moves = vec![false; test + 1];
        for id in graph.parts([test]) {
            let node = graph.nodes[id];
            let has_moving = node.operands().any(|it| moves[it]);
            moves[id] = id == time_node
                || matches!(node, Node::State(_))
                || (has_moving && !node.is_step());
            if has_moving && matches!(node, Node::Binary(Binary::Equal | Binary::Unequal, ..)) {
                moves[test] = true;
                break;
            }
        }
        let is_logical = matches!(
            graph.nodes[test],
            Node::Binary(Binary::And | Binary::Or, ..) | Node::Unary(Unary::Not, _)
        );
        match graph.nodes[test].is_step() || is_logical {
            true if !moves[test] => Ok(()),
            _ => Err(input_error!(
                "the test of an event must compare the time or a state by <, <=, > or >="
            )),
        }
    }
}

impl Core {
    /// `root`, and if it reads a state, the time and all that the equations need in every row.
    pub fn with_equations(&self, root: Id) -> Vec<Id> {
        let system = self.system.iter().filter(|_| self.graph.dependencies[root].on_states);
        system
            .flat_map(|system| system.continuous_roots().chain([system.time_node]))
            .chain([root])
            .collect()
    }

    /// Refuses a time before the start, and a group of the equations that changes within a run.
    pub(crate) fn check_runs(&self, observations: &[Observation]) -> Result<(), Error> {
        let Some(system) = &self.system else { return Ok(()) };
        let readers = observations
            .iter()
            .filter(|observation| self.graph.dependencies[observation.root].on_states);
        refuse_unless!(
            readers.clone().next().is_some(),
            "no observation reads a state: name one like its column, or add a statement such as \"y = A\""
        );
        let (time, experiment) = (&self.columns[system.time], &system.experiment);
        let (_, groups) = self.inputs(system.roots());
        let mut firsts = vec![None; experiment.runs.len()];
        for &row in readers.flat_map(|observation| &observation.rows) {
            if !(0.0..f64::INFINITY).contains(&self.elapsed(row)) {
                let start = experiment
                    .run_of(row)
                    .or(experiment.runs.first().map(|it| &**it))
                    .map_or(0.0, |it| it.start);
                let fault = format!(
                    "{} is {}, but the equations start at {start}",
                    time.name, time.values[row]
                );
                return Err(Error::Row { row, fault });
            }
            let first = *firsts[experiment.rows[row].map_or(0, |it| it.run)].get_or_insert(row);
            let mut groups = groups.iter().map(|it| &self.groups[*it]);
            if let Some(group) = groups.find(|it| it.codes[row] != it.codes[first]) {
                return Err(self.pooled(row, &format!("the column {:?}", group.name())));
            }
        }
        Ok(())
    }

    /// A state that is observed over many decades, or in a logarithm, must be solved for that far down.
    pub(crate) fn set_resolutions(&mut self, observations: &[Observation], fitted: Option<&Core>) {
        let (Some(system), graph) = (&mut self.system, &self.graph) else { return };
        if let Some(fitted) = fitted.and_then(|it| it.system.as_ref()) {
            let pairs = system.states.iter_mut().zip(&fitted.states);
            return pairs.for_each(|(own, fitted)| own.resolution = fitted.resolution);
        }
        for observation in observations {
            let parts = graph.parts([observation.root]);
            let ends = [f64::min, f64::max]
                .map(|end| observation.values.iter().copied().reduce(end).unwrap_or(1.0));
            let has_logarithm = parts.iter().any(|id| {
                matches!(graph.nodes[*id], Node::Unary(Unary::Log | Unary::Log10 | Unary::Log2, it) if graph.dependencies[it].on_states)
            });
            // A trial may fall twice as far as the data do.
            let resolution = match ends {
                [least, most] if has_logarithm => {
                    LOGARITHMIC_RESOLUTION.min(USUAL_RESOLUTION * 10f64.powf(2.0 * (least - most)))
                }
                [least, most] if least > 0.0 => least / most,
                _ => USUAL_RESOLUTION,
            };
            for id in parts {
                if let Node::State(state) = graph.nodes[id] {
                    let own = &mut system.states[state].resolution;
                    *own = own.min(resolution).max(FINEST_RESOLUTION);
                }
            }
        }
    }
}
