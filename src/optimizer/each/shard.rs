//! The rows of one thread. A coroutine cannot move to another.

use std::sync::Arc;

use corosensei::CoroutineResult;
use corosensei::stack::DefaultStack;

use super::row::{Evaluation, Reply, RowEnd, RowRun, Settings, new_stack};
use crate::solver::Report;
use crate::solver::active_set::BoxLimits;

/// A row's index, start and bounds.
pub(super) type RowStart = (usize, Vec<f64>, Option<BoxLimits>);

/// Each row that wants an evaluation, and where.
pub(super) type Requests = Vec<(usize, Vec<f64>)>;

pub(super) struct Shard {
    settings: Arc<Settings>,
    most_runs: usize,
    waiting: std::vec::IntoIter<RowStart>,
    runs: Vec<(usize, RowRun)>,
    stacks: Vec<DefaultStack>,
    pub ends: Vec<(usize, RowEnd)>,
}

impl Shard {
    pub fn new(settings: Arc<Settings>, rows: Vec<RowStart>, most_runs: usize) -> Self {
        let (runs, stacks, ends) = Default::default();
        Self { settings, most_runs, waiting: rows.into_iter(), runs, stacks, ends }
    }

    /// Answers the last requests, and starts further rows. There are no new requests once all rows have ended.
    pub fn advance(&mut self, replies: Vec<Reply>) -> Requests {
        let mut requests = Vec::with_capacity(replies.len());
        for ((row, run), reply) in std::mem::take(&mut self.runs).into_iter().zip(replies) {
            self.resume(row, run, reply, &mut requests);
        }
        while self.runs.len() < self.most_runs
            && let Some((row, start, limits)) = self.waiting.next()
        {
            match self.stacks.pop().map_or_else(new_stack, Ok) {
                Ok(stack) => {
                    let run = RowRun::new(stack, self.settings.clone(), limits, start);
                    self.resume(row, run, Ok(Evaluation::default()), &mut requests);
                }
                Err(error) => self.ends.push((row, (None, Report::of_error(error)))),
            }
        }
        requests
    }

    fn resume(&mut self, row: usize, mut run: RowRun, reply: Reply, requests: &mut Requests) {
        match run.resume(reply) {
            CoroutineResult::Yield(point) => {
                requests.push((row, point));
                self.runs.push((row, run));
            }
            CoroutineResult::Return(end) => {
                self.ends.push((row, end));
                self.stacks.push(run.into_stack());
            }
        }
    }
}
