//! One problem in each row of a tensor. Every row has its own run of the solver, and only the calls
//! of the closure are shared.

mod row;
mod shard;

use std::sync::Arc;
use std::sync::mpsc::channel;
use std::time::Instant;

use burn::module::Param;
use burn::tensor::{Int, Tensor, TensorData};

use super::ConjugateGradient;
use super::flatten::{Layout, numbers};
use crate::error::Error;
use crate::failure_note;
use crate::solver::Report;
use row::{Evaluation, Reply, RowEnd, Settings};
use shard::{Requests, RowStart, Shard};

/// Rows under way at one time. Each has a stack, which takes two of the 65,530 memory maps that Linux
/// allows a process.
const MOST_RUNS: usize = 8192;

/// With fewer rows, a thread costs more in waking than it saves.
const ROWS_FOR_A_THREAD: usize = 128;

type Closure<'a> = &'a mut dyn FnMut(Tensor<2>, Tensor<1, Int>) -> Tensor<1>;

impl ConjugateGradient {
    /// Minimizes a separate problem from each row of `starts`, and returns the ends with a report for each.
    ///
    /// The closure gets the points of the unfinished rows, and the rising indices of those rows. It returns one loss
    /// for each, which must depend on that row alone. Up to 8,192 rows are under way at a time, and the
    /// others begin as those end.
    ///
    /// Each row takes the steps that [`Self::minimize`] would take on it alone, from a fresh start. A row whose
    /// start is not usable is returned as it was. The time budget is for the whole call, and the other budgets are for
    /// each row. To [`Bounds`](crate::Bounds), a row is called `value`, so `value[1]` is the second column;
    /// [`with_elements`](crate::Bounds::with_elements) may also list the limits of every row, one row after another.
    /// A preconditioner is refused.
    ///
    /// ```
    /// use burn::tensor::{Device, Tensor};
    /// use burn_ncg::ConjugateGradientConfig;
    ///
    /// let device = Device::flex().autodiff();
    /// let targets = Tensor::<2>::from_data([[2.0], [50.0], [f32::NAN]], &device);
    /// let (logarithms, reports) = ConjugateGradientConfig::new().init().minimize_each(
    ///     Tensor::zeros([3, 1], &device),
    ///     |x, rows| (x.clone().exp() - x * targets.clone().select(0, rows)).squeeze_dim(1),
    /// );
    /// assert!(reports[0].converged() && reports[1].converged() && !reports[2].converged());
    /// assert!((logarithms.slice([1..2]).into_scalar::<f64>() - 50f64.ln()).abs() < 1e-4);
    /// ```
    pub fn minimize_each<F>(&self, starts: Tensor<2>, mut closure: F) -> (Tensor<2>, Vec<Report>)
    where
        F: FnMut(Tensor<2>, Tensor<1, Int>) -> Tensor<1>,
    {
        let [rows, _] = starts.dims();
        self.run_rows(&starts, &mut closure)
            .unwrap_or_else(|error| (starts, vec![Report::of_error(error); rows]))
    }

    fn run_rows(
        &self,
        starts: &Tensor<2>,
        closure: Closure<'_>,
    ) -> Result<(Tensor<2>, Vec<Report>), Error> {
        let (began, [rows, columns]) = (Instant::now(), starts.dims());
        self.config.validate()?;
        refuse_unless!(rows != 0 && columns != 0, "the starts have no element");
        if self.preconditioner.is_some() {
            return Err(Error::Combination("`minimize_each` takes no preconditioner".into()));
        }
        let first = starts.clone().without_autodiff().narrow(0, 0, 1).reshape([columns]);
        let layout = Layout::of(&Param::initialized(Default::default(), first))?;
        let mut points = numbers(starts.clone())?;
        let threads = (rows / ROWS_FOR_A_THREAD).clamp(1, rayon::current_num_threads());
        let mut shards = vec![Vec::new(); threads];
        for (row, start) in points.chunks_exact(columns).enumerate() {
            let limits = self.bounds.of_row(row, [rows, columns]).resolve(&mut layout.clone())?;
            shards[row % threads].push((row, start.to_vec(), limits));
        }
        let settings = Arc::new(Settings { config: self.config.clone(), layout, began });
        let mut ends = run_shards(&settings, shards, |requests| {
            evaluate(closure, starts, requests).map_or_else(
                |error| requests.iter().map(|_| Err(error.clone())).collect(),
                |found| found.into_iter().map(Ok).collect(),
            )
        });
        ends.sort_by_key(|(row, _)| *row);
        let each = ends.into_iter().zip(points.chunks_exact_mut(columns));
        let reports = each.map(|((_, (end, report)), point)| {
            end.inspect(|end| point.copy_from_slice(end));
            report
        });
        let reports = reports.collect();
        let ends = TensorData::new(points, [rows, columns]);
        Ok((Tensor::from_data(ends, (&starts.device(), starts.dtype())), reports))
    }
}

/// Runs the first shard on this thread, and each other on its own. Row `r` must be in the shard `r` modulo their number.
fn run_shards(
    settings: &Arc<Settings>,
    mut shards: Vec<Vec<RowStart>>,
    mut answer: impl FnMut(&Requests) -> Vec<Reply>,
) -> Vec<(usize, RowEnd)> {
    let count = shards.len();
    let shard = |rows: Vec<RowStart>| Shard::new(settings.clone(), rows, MOST_RUNS.div_ceil(count));
    std::thread::scope(|scope| {
        let spawn = |rows: Vec<RowStart>| {
            let ((reply, replies), (request, requests)) = (channel(), channel());
            let thread = scope.spawn(move || {
                let mut own = shard(rows);
                let _ = replies.iter().try_for_each(|replies| request.send(own.advance(replies)));
                own.ends
            });
            (reply, requests, thread)
        };
        let others: Vec<_> = shards.drain(1..).map(spawn).collect();
        let (mut own, mut is_first) = (shard(shards.remove(0)), true);
        let mut replies: Vec<Vec<Reply>> = (0..count).map(|_| Vec::new()).collect();
        loop {
            let pairs =
                others.iter().zip(&mut replies[1..]).filter(|it| is_first || !it.1.is_empty());
            let busy: Vec<_> = pairs
                .filter_map(|((reply, requests, _), own)| {
                    reply.send(std::mem::take(own)).ok().map(|()| requests)
                })
                .collect();
            let mut requests = own.advance(std::mem::take(&mut replies[0]));
            requests.extend(busy.into_iter().flat_map(|it| it.recv()).flatten());
            if requests.is_empty() {
                break;
            }
            requests.sort_by_key(|(row, _)| *row);
            for ((row, _), reply) in requests.iter().zip(answer(&requests)) {
                replies[row % count].push(reply);
            }
            is_first = false;
        }
        for (reply, _, thread) in others {
            drop(reply);
            own.ends.extend(thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        own.ends
    })
}

/// One call of the closure, on the device and in the type of `starts`.
fn evaluate(
    closure: Closure<'_>,
    starts: &Tensor<2>,
    requests: &Requests,
) -> Result<Vec<Evaluation>, Error> {
    let (count, [_, columns], device) = (requests.len(), starts.dims(), starts.device());
    let rows: Vec<i64> = requests.iter().map(|(row, _)| *row as i64).collect();
    let points: Vec<f64> = requests.iter().flat_map(|(_, point)| point).copied().collect();
    let device = if device.is_autodiff() { device } else { device.autodiff() };
    let points = TensorData::new(points, [count, columns]);
    let points = Tensor::<2>::from_data(points, (&device, starts.dtype())).require_grad();
    failure_note::take();
    let losses =
        closure(points.clone(), Tensor::from_data(TensorData::new(rows, [count]), &device));
    let (note, [found]) = (failure_note::take(), losses.dims());
    refuse_unless!(
        found == count,
        "the closure returned {found} losses for {count} rows: return one for each row that it is given"
    );
    // A backward pass starts from ones, so no sum can carry a NaN from row to row.
    let gradients = losses.is_tracked().then(|| points.grad(&losses.backward())).flatten();
    let gradients = gradients.map(numbers).transpose()?;
    let of_row = |(place, loss): (usize, f64)| Evaluation {
        loss,
        gradient: gradients.as_ref().map(|all| all[place * columns..][..columns].to_vec()),
        failure_note: note.clone().filter(|_| !loss.is_finite()),
    };
    Ok(numbers(losses)?.into_iter().enumerate().map(of_row).collect())
}
