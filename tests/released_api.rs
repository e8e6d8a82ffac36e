//! A program that names every public item of each release, with its types and traits. It only has
//! to compile. Add a module for a new release, and never change an old one.
#![allow(dead_code, unused_must_use, clippy::type_complexity)]

macro_rules! implement {
    ($bounds:tt for $($type:ty),*) => { $(implement!(@one $bounds $type);)* };
    (@one [$($bound:tt)*] $type:ty) => {{
        fn holds<T: $($bound)*>() {}
        holds::<$type>();
    }};
}

macro_rules! fields {
    ($owner:ty { $($field:ident: $type:ty),* }) => { $(let _: fn($owner) -> $type = |it| it.$field;)* };
}

macro_rules! functions {
    ($($function:expr => $type:ty;)*) => { $(let _: $type = $function;)* };
}

macro_rules! setters {
    ($owner:ty { $($setter:ident($($type:ty),*)),* }) => {
        $(let _: fn($owner, $($type),*) -> $owner = <$owner>::$setter;)*
    };
}

mod f3521e1 {
    use std::fmt::{Debug, Display};
    use std::ops::ControlFlow;
    use std::path::Path;
    use std::sync::Arc;
    use std::time::Duration;

    use burn::config::Config;
    use burn::data::dataloader::DataLoader;
    use burn::nn::Linear as M;
    use burn::optim::{GradientsParams, LineSearchFn, Optimizer, OptimizerRecord, RecordState};
    use burn::store::RecordError;
    use burn::tensor::{Bytes, Device, Tensor};
    use burn_ncg::fit::{Band, Estimate, Fit, FitConfig, JacobianSource, Loss, Sigma, Status};
    use burn_ncg::linear::{LinearConfig, LinearReport, LinearStop};
    use burn_ncg::ode::{Breakdown, Integrator, Solution};
    use burn_ncg::{
        ActiveBound, Bounds, Chunked, ClosureOptimizer, ClosureState, ConjugateGradient as Cg,
        ConjugateGradientConfig as Settings, Disagreement, Error, GradientCheck, History, Kernels,
        LineSearch, Method, Minima, Minimum, MultiStart, Objective, Preconditioner, Progress,
        ProgressBar, Report, Restart, Restarts, Sharded, Stop, Watched, WithLoss, check_gradient,
    };
    use serde::{Serialize, de::DeserializeOwned};

    type Closure = fn(M) -> (f64, GradientsParams);
    type Rows = fn(&[Tensor<1>]) -> Tensor<1>;
    type Predict = fn(&M) -> Tensor<1>;
    type PartLoss = fn(&M, u8) -> (Tensor<1>, usize);
    type Callback = fn(&Progress, &M) -> ControlFlow<()>;
    type Start<'a> = &'a [(&'a str, f64)];
    type Checked<T> = Result<T, Error>;
    type Loaded = Result<Cg, RecordError>;

    fn traits() {
        implement!([Copy + Eq] for Method, Restarts, Kernels, Stop, Status, JacobianSource, LinearStop);
        implement!([Eq] for ActiveBound);
        implement!([Copy] for Restart, LineSearch, Progress, Loss, Integrator, Breakdown);
        implement!([Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync] for
            Method, Restart, Restarts, LineSearch, Kernels, Settings, Stop, Report, ActiveBound,
            Progress, History, Loss, Status, JacobianSource, Estimate, Fit, LinearStop, LinearReport);
        implement!([Clone + Debug + PartialEq + Send + Sync] for
            Error, Bounds, Disagreement, GradientCheck, Band, Sigma, Integrator, Breakdown);
        implement!([Clone + Debug + Send + Sync] for
            Cg, Preconditioner, MultiStart, Minimum<M>, Minima<M>, FitConfig, LinearConfig,
            Solution<1>, WithLoss<Closure, fn(M) -> f64>, Watched<Closure, Callback>);
        implement!([Default] for Method, Restarts, Kernels, Settings, Bounds, History, FitConfig, LinearConfig);
        implement!([Display] for Settings, Stop, Report, GradientCheck, Fit, LinearStop, LinearReport, Breakdown);
        implement!([std::error::Error] for Error);
        implement!([Config] for Settings);
        implement!([Optimizer<State<1> = ClosureState> + Clone] for ClosureOptimizer<M>);
        implement!([RecordState + Clone + Send + Sync] for ClosureState);
        implement!([Objective<M> + Send] for Closure, Chunked<'static, M>, Sharded<M>,
            WithLoss<Closure, fn(M) -> f64>, Watched<Closure, Callback>);
    }

    fn variants(error: Error) {
        {
            use Method::*;
            let _ =
                [LearnedBealePowell, BealePowell, FletcherReeves, PolakRibiere, PolakRibierePlus];
            let _ = [HestenesStiefel, DaiYuan, HagerZhang, Hybrid, SteepestDescent, MemoryGradient];
        }
        {
            use Stop::*;
            let _ = [GradientTolerance, ChangeTolerance, TargetLoss, PrecisionLimit, Interrupted];
            let _ = [IterationLimit, EvaluationLimit, TimeLimit, NotFinite, NoGradients, NoisyLoss];
            let _ = [GradientMismatch, Unbounded, NotSmooth, DomainEdge, Stalled, Stop::Error];
        }
        {
            use LinearStop::*;
            let _ = [Converged, IterationLimit, PrecisionLimit, NotFinite];
            let _ = [NotPositiveDefinite, PreconditionerNotPositiveDefinite];
        }
        let (x, list) = (0.5f64, Vec::<f64>::new);
        let _ = [Restart::Every(1usize), Restart::EveryN, Restart::NoProgress];
        let _ = [Restart::Orthogonality(x), Restart::Distance(x)];
        let _ =
            [LineSearch::Wolfe { decrease: x, curvature: x }, LineSearch::Exact { tolerance: x }];
        let _ = [LineSearch::Powell, LineSearch::Nash];
        let _ = [Kernels::Auto, Kernels::Host, Kernels::Tensor];
        let _ = [Sigma::Absolute(list()), Sigma::Relative(list())];
        let _ = [Loss::Squares, Loss::Huber(x), Loss::Cauchy(x)];
        let _ = [Status::Free, Status::Fixed, Status::Undetermined];
        let _ = [Status::AtLowerBound, Status::AtUpperBound];
        let _ = [JacobianSource::OnePass, JacobianSource::PassPerRow, JacobianSource::Differences];
        let _ = [Breakdown::BlowUp(x), Breakdown::TooManySteps(x)];
        let _: [fn(String) -> Error; 4] =
            [Error::Combination, Error::Input, Error::Evaluation, Error::Output];
        let _: (&'static str, &'static str, usize, String) = match error {
            Error::Setting { name, range, value, .. } => (name, range, 0, value),
            Error::Row { row, fault, .. } => ("", "", row, fault),
            _ => return,
        };
    }

    fn fields() {
        fields!(Settings {
            max_iter: usize, max_eval: Option<usize>, history_size: usize, tolerance_grad: f64,
            tolerance_change: f64, line_search_fn: LineSearchFn, history_bytes: Option<usize>,
            method: Method, restarts: Option<Vec<Restart>>, line_search: Option<LineSearch>,
            iteration_budget: usize, evaluation_budget: Option<usize>, time_budget: Option<Duration>,
            target_loss: Option<f64>, kernels: Kernels
        });
        fields!(Report {
            stop: Stop, error: Option<String>, loss: f64, gradient_norm: f64, iterations: usize,
            evaluations: usize, loss_evaluations: usize, restarts: Restarts, rescue_iterations: usize,
            active_bounds: Vec<ActiveBound>
        });
        fields!(Restarts {
            orthogonality: usize,
            cycle_length: usize,
            inexact_step: usize,
            refused_step: usize,
            not_downhill: usize,
            no_progress: usize,
            distance: usize,
            bounds: usize,
            changed: usize
        });
        fields!(ActiveBound { name: String, lower: Vec<usize>, upper: Vec<usize> });
        fields!(Progress {
            iteration: usize,
            evaluations: usize,
            loss: f64,
            gradient_norm: f64,
            seconds: f64
        });
        fields!(History { iterations: Vec<Progress> });
        fields!(Disagreement { name: String, gradient: f64, finite_difference: f64 });
        fields!(GradientCheck { checked: usize, disagreements: Vec<Disagreement> });
        fields!(Minimum<M> { result: M, report: Report, hits: usize });
        fields!(Minima<M> { found: Vec<Minimum<M>>, unconverged: usize });
        fields!(Band { values: Vec<f64>, std_errors: Vec<f64> });
        fields!(Estimate {
            name: String, value: f64, std_error: Option<f64>, interval: Option<[f64; 2]>, status: Status
        });
        fields!(Fit {
            parameters: Vec<Estimate>, rss: f64, rows_used: usize, degrees_of_freedom: usize,
            residual_std: Option<f64>, r_squared: Option<f64>, aic: Option<f64>, bic: Option<f64>,
            covariance: Vec<Vec<Option<f64>>>, correlation: Vec<Vec<Option<f64>>>, level: f64,
            absolute_sigma: bool, loss: Loss, jacobian: Option<JacobianSource>, warnings: Vec<String>,
            report: Report
        });
        fields!(LinearReport {
            stop: LinearStop,
            relative_residual: f64,
            iterations: usize,
            products: usize
        });
        fields!(Solution<2> { states: Vec<Tensor<2>>, steps: usize, breakdown: Option<Breakdown> });
    }

    fn setters() {
        setters!(Settings {
            with_max_iter(usize), with_max_eval(Option<usize>), with_history_size(usize),
            with_tolerance_grad(f64), with_tolerance_change(f64), with_line_search_fn(LineSearchFn),
            with_history_bytes(usize), with_method(Method), with_restarts([Restart; 1]),
            with_line_search(LineSearch), with_iteration_budget(usize), with_evaluation_budget(usize),
            with_time_budget(Duration), with_target_loss(f64), with_kernels(Kernels)
        });
        setters!(Cg { to_device(&Device), load_record(OptimizerRecord) });
        setters!(Bounds { with(&str, std::ops::RangeFrom<f64>), with_elements(&str, [f64; 1], Vec<f64>) });
        setters!(Sharded<M> { with_timeout(Duration) });
        setters!(MultiStart { with_region(Bounds), distinct_by_loss() });
        setters!(FitConfig {
            with_sigma(Sigma), with_observations(Vec<f64>), with_loss(Loss), with_bounds(Bounds),
            with_fixed(&str), with_level(f64), with_evaluation_budget(usize),
            with_time_budget(Duration), with_jacobian_bytes(usize)
        });
        setters!(LinearConfig {
            with_tolerance(f64), with_max_iter(usize), with_preconditioner(Preconditioner), with_start(Tensor<1>)
        });
        setters!(Integrator { with_max_steps(usize) });
    }

    fn functions() {
        functions! {
            Settings::new => fn() -> Settings;
            Settings::init => fn(&Settings) -> Cg;
            Settings::try_init => fn(&Settings) -> Checked<Cg>;
            Cg::with_bounds => fn(Cg, Bounds) -> Checked<Cg>;
            Cg::with_preconditioner => fn(Cg, Preconditioner) -> Checked<Cg>;
            Cg::step::<M, Closure> => fn(&mut Cg, f64, M, Closure) -> (M, f64);
            Cg::step_with::<M> => fn(&mut Cg, f64, M, &mut dyn Objective<M>) -> (M, f64);
            Cg::minimize::<M, Closure> => fn(&mut Cg, M, Closure) -> (M, Report);
            Cg::minimize_with::<M> => fn(&mut Cg, M, &mut dyn Objective<M>) -> (M, Report);
            Cg::report => fn(&Cg) -> Option<&Report>;
            Cg::to_record => fn(&Cg) -> OptimizerRecord;
            Cg::try_load_record => fn(Cg, OptimizerRecord) -> Loaded;
            Cg::into_bytes => fn(&Cg) -> Result<Bytes, RecordError>;
            Cg::from_bytes => fn(Cg, Bytes) -> Loaded;
            Cg::save::<String> => fn(&Cg, String) -> Result<(), RecordError>;
            Cg::load::<String> => fn(Cg, String) -> Loaded;
            Cg::into_optimizer::<M> => fn(Cg, &M, Closure) -> ClosureOptimizer<M>;
            ClosureOptimizer::report => fn(&ClosureOptimizer<M>) -> Option<Report>;
            ClosureOptimizer::sync => fn(&ClosureOptimizer<M>, &M);
            Stop::converged => fn(Stop) -> bool;
            Stop::failed => fn(Stop) -> bool;
            Report::converged => fn(&Report) -> bool;
            Restarts::total => fn(&Restarts) -> usize;
            Bounds::new => fn() -> Bounds;
            Bounds::all => fn(std::ops::RangeInclusive<f64>) -> Bounds;
            Preconditioner::diagonal => fn(Tensor<1>) -> Checked<Preconditioner>;
            Preconditioner::closure => fn(fn(Tensor<1>) -> Tensor<1>) -> Preconditioner;
            Objective::with_loss => fn(Closure, fn(M) -> f64) -> WithLoss<Closure, fn(M) -> f64>;
            Objective::watch => fn(Closure, Callback) -> Watched<Closure, Callback>;
            Chunked::new => fn(fn() -> Vec<u8>, PartLoss) -> Chunked<'static, M>;
            Chunked::try_new => fn(fn() -> Vec<Result<u8, String>>, PartLoss) -> Chunked<'static, M>;
            Chunked::from_loader => fn(Arc<dyn DataLoader<u8>>, PartLoss) -> Chunked<'static, M>;
            Sharded::new => fn(Vec<(Device, u8)>, fn(&M, &u8) -> (Tensor<1>, usize)) -> Checked<Sharded<M>>;
            check_gradient => fn(&M, Closure) -> Checked<GradientCheck>;
            GradientCheck::passed => fn(&GradientCheck) -> bool;
            MultiStart::new => fn(usize, u64) -> MultiStart;
            MultiStart::minimize => fn(&MultiStart, &Cg, &M, Closure) -> Checked<Minima<M>>;
            MultiStart::fit_rows => fn(&MultiStart, &FitConfig, Start, usize, &Device, Rows) -> Checked<Minima<Fit>>;
            Minima::best => fn(&Minima<M>) -> &Minimum<M>;
            History::new => fn() -> History;
            History::record => fn(&mut History, &Progress);
            History::plot => fn(&History, &'static Path) -> Checked<()>;
            ProgressBar::new => fn(usize) -> ProgressBar;
            ProgressBar::update => fn(&ProgressBar, &Progress);
            FitConfig::new => fn() -> FitConfig;
            FitConfig::fit_rows => fn(&FitConfig, Start, usize, &Device, Rows) -> Checked<Fit>;
            FitConfig::fit => fn(&FitConfig, M, Predict) -> Checked<(M, Fit)>;
            Fit::converged => fn(&Fit) -> bool;
            Fit::parameter => for<'a> fn(&'a Fit, &str) -> Option<&'a Estimate>;
            Fit::values => fn(&Fit) -> Vec<f64>;
            Fit::band_rows => fn(&Fit, usize, &Device, Rows) -> Checked<Band>;
            Fit::band => fn(&Fit, &M, Predict) -> Checked<Band>;
            Band::confidence => fn(&Band) -> Vec<[f64; 2]>;
            Band::prediction => fn(&Band, fn(usize) -> f64) -> Vec<[f64; 2]>;
            LinearConfig::new => fn() -> LinearConfig;
            LinearConfig::solve => fn(&LinearConfig, fn(Tensor<1>) -> Tensor<1>, Tensor<1>) -> Checked<(Tensor<1>, LinearReport)>;
            LinearReport::converged => fn(&LinearReport) -> bool;
            Integrator::runge_kutta_4 => fn(f64) -> Integrator;
            Integrator::dormand_prince => fn(f64, f64) -> Integrator;
            Integrator::solve => fn(&Integrator, fn(f64, Tensor<2>) -> Tensor<2>, f64, Tensor<2>, &[f64]) -> Checked<Solution<2>>;
        }
    }

    /// An objective needs only `evaluate`, and may give all of these.
    struct Least;
    struct Most;

    impl Objective<M> for Least {
        fn evaluate(&mut self, _: M) -> Checked<(f64, GradientsParams)> {
            Ok((0.0, GradientsParams::new()))
        }
    }

    impl Objective<M> for Most {
        fn evaluate(&mut self, model: M) -> Checked<(f64, GradientsParams)> {
            Least.evaluate(model)
        }

        fn has_loss(&self) -> bool {
            true
        }

        fn loss(&mut self, _: M) -> Checked<f64> {
            Ok(0.0)
        }

        fn observe(&mut self, _: &Progress, _: &mut dyn FnMut() -> M) -> ControlFlow<()> {
            ControlFlow::Continue(())
        }
    }
}

mod r3c1167a {
    use std::fmt::Debug;
    use std::str::FromStr;

    use burn::tensor::Tensor;
    use burn_ncg::fit::{Band, Derived, Estimate, Fit, FitConfig, JacobianSource, Loss, Search};
    use burn_ncg::model::{BoundModel, Data, Expression, Model, Observation};
    use burn_ncg::ode::{Integrator, Solution};
    use burn_ncg::{ConjugateGradientConfig as Settings, Error, Factors, Report};
    use serde::{Serialize, de::DeserializeOwned};

    type Checked<T> = Result<T, Error>;
    type Derivative = fn(f64, Tensor<2>) -> Tensor<2>;

    fn traits() {
        implement!([Copy + Debug + Default + Eq + Send + Sync] for Factors, Search);
        implement!([Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync] for Factors, Derived);
        implement!([Clone + Debug + Send + Sync] for Model, BoundModel, Data, Expression, Observation);
        implement!([std::panic::UnwindSafe + std::panic::RefUnwindSafe] for Model, BoundModel, Data, FitConfig);
        implement!([Default] for Data);
        implement!([FromStr<Err = Error>] for Model);
    }

    fn variants() {
        let _ = [Factors::Auto, Factors::Always, Factors::Never];
        let _ = [Search::Auto, Search::Always, Search::Never];
        let _ = (Loss::Poisson, JacobianSource::Model);
    }

    fn fields() {
        fields!(Settings { factors: Factors });
        fields!(Report { detail: Option<String> });
        fields!(Estimate { profile_interval: Option<[Option<f64>; 2]> });
        fields!(Derived { name: String, value: f64, std_error: Option<f64> });
        fields!(Fit { derived: Vec<Derived>, notes: Vec<String> });
        fields!(Observation {
            label: String, rows: Vec<usize>, values: Vec<f64>, columns: Vec<String>, labels: Vec<String>
        });
    }

    fn setters() {
        setters!(Settings { with_factors(Factors) });
        setters!(FitConfig {
            with_missing(Vec<bool>), with_start(&str, f64), with_search(Search), with_profiles(bool)
        });
        setters!(Integrator { with_largest_step(f64) });
        setters!(Model { with_runs(&str) });
        setters!(Data {
            with_numbers(&str, [f64; 2]), with_numbers(&str, Vec<f64>),
            with_labels(&str, [&'static str; 2]), with_labels(&str, Vec<String>)
        });
    }

    fn functions() {
        functions! {
            FitConfig::fit_model => fn(&FitConfig, &BoundModel) -> Checked<Fit>;
            Fit::band_model => fn(&Fit, &BoundModel) -> Checked<Band>;
            Integrator::solve_with_breaks => fn(&Integrator, Derivative, f64, Tensor<2>, &[f64], &[f64]) -> Checked<Solution<2>>;
            Data::new => fn() -> Data;
            Data::numbers => for<'a> fn(&'a Data, &str) -> Option<&'a [f64]>;
            Model::parse => fn(&str) -> Checked<Model>;
            Model::bind => fn(&Model, &Data) -> Checked<BoundModel>;
            Model::states => fn(&Model) -> Vec<&str>;
            Model::required => fn(&Model) -> Vec<&str>;
            Model::names => fn(&Model) -> Vec<&str>;
            Model::labels => fn(&Model) -> Vec<&str>;
            Expression::parse => fn(&str) -> Checked<Expression>;
            Expression::names => fn(&Expression) -> Vec<&str>;
            Expression::labels => fn(&Expression) -> Vec<&str>;
            Expression::evaluate => fn(&Expression, &Data) -> Checked<Vec<f64>>;
            BoundModel::parameters => fn(&BoundModel) -> &[String];
            BoundModel::observations => fn(&BoundModel) -> &[Observation];
            BoundModel::observed => fn(&BoundModel) -> Vec<f64>;
            BoundModel::predict => fn(&BoundModel, &[f64]) -> Checked<Vec<f64>>;
            BoundModel::at => fn(&BoundModel, &Data) -> Checked<BoundModel>;
            BoundModel::tensor => fn(&BoundModel, Tensor<1>) -> Checked<Tensor<1>>;
        }
    }
}

mod ff8ee63 {
    use std::fmt::{Debug, Display};
    use std::ops::{Add, Div, Mul, Range, Sub};
    use std::sync::{Arc, atomic::AtomicBool};

    use burn::nn::Linear;
    use burn::tensor::Tensor;
    use burn_ncg::fit::*;
    use burn_ncg::jet::{Derivatives, Jet};
    use burn_ncg::model::{BoundModel, Data, Model};
    use burn_ncg::table::{Decimal, Table, TableConfig};
    use burn_ncg::{ConjugateGradientConfig as Settings, Error, LongMemory};
    use serde::{Serialize, de::DeserializeOwned};

    type Checked<T> = Result<T, Error>;
    type Path = &'static str;

    fn traits() {
        implement!([Clone + Debug + PartialEq + Serialize + DeserializeOwned + Send + Sync] for Fits, CurveFit, Noise, LongMemory);
        implement!([Clone + Debug + PartialEq + Serialize + Send + Sync] for Comparison, Inverse);
        implement!([Clone + Debug + Send + Sync] for Curves, Table, TableConfig, Jet, Derivatives);
        implement!([Display] for Fits, Comparison);
        implement!([Add + Sub + Mul + Div + Add<f64> + Mul<f64> + Mul<Tensor<2>> + From<Tensor<2>>] for Jet);
    }

    fn variants() {
        let _ = [LongMemory::Auto, LongMemory::Always, LongMemory::Never];
        let _ = ([Loss::Binomial, Loss::Likelihood], JacobianSource::Hessian);
        let _ = [Decimal::Point, Decimal::Comma];
    }

    fn fields() {
        fields!(Settings { long_memory: LongMemory });
        fields!(Fit { p_value: Option<f64>, noise: Vec<Noise> });
        fields!(Derived { interval: Option<[f64; 2]> });
        fields!(Band { warnings: Vec<String> });
        fields!(Noise { observation: String, expression: Option<String>, scale: Option<f64>, is_fitted: bool });
        fields!(Fits { fits: Vec<CurveFit> });
        fields!(CurveFit { label: String, fit: Result<Fit, String> });
        fields!(Comparison { f: Option<f64>, p_value: Option<f64>, aic_difference: Option<f64>, warnings: Vec<String> });
        fields!(Inverse {
            y: f64, predictor: String, group: Option<String>, x: Option<f64>, std_error: Option<f64>,
            interval: [Option<f64>; 2], warnings: Vec<String>
        });
        fields!(Table { data: Data, lines: Vec<usize>, warnings: Vec<String>, notes: Vec<String> });
    }

    fn setters() {
        setters!(Settings { with_long_memory(LongMemory) });
        setters!(FitConfig {
            with_noise(&str), with_relative_noise(bool), with_estimated_scale(bool), with_trials(&str),
            with_prior(&str, f64, f64), with_interrupt(Arc<AtomicBool>)
        });
        setters!(TableConfig {
            with_decimal(Decimal), with_separator(char), with_header_line(usize), with_sheet(&str),
            with_numbers(&str), with_labels(&str), with_filter(&str)
        });
        setters!(Derivatives { partial([usize; 2]), laplacian([usize; 2]) });
        setters!(Jet {
            linear(&Linear), matmul(Tensor<2>), tanh(), sin(), cos(), exp(), log(), sigmoid(), softplus(),
            silu(), gelu(), powi(i32), powf(f64), map(fn(Tensor<2>, usize) -> Vec<Tensor<2>>)
        });
    }

    fn functions() {
        functions! {
            Curves::by_label => fn(&Model, &Data, &str) -> Checked<Curves>;
            Curves::by_column => fn(&Model, &Data, &str, &[&str]) -> Checked<Curves>;
            Curves::model => for<'a> fn(&'a Curves, &str) -> Option<&'a BoundModel>;
            Fits::converged => fn(&Fits) -> bool;
            FitConfig::fit_each => fn(&FitConfig, &Curves) -> Fits;
            FitConfig::fit_likelihood => fn(&FitConfig, Linear, fn(&Linear) -> Tensor<1>) -> Checked<(Linear, Fit)>;
            FitConfig::compare => fn(&FitConfig, (&BoundModel, &Fit), (&BoundModel, &Fit)) -> Checked<Comparison>;
            FitConfig::plot => fn(&FitConfig, &BoundModel, &Fit, Path) -> Checked<()>;
            FitConfig::plot_each => fn(&FitConfig, &Curves, &Fits, Path) -> Checked<()>;
            Fit::invert => fn(&Fit, &BoundModel, &str, &[f64]) -> Checked<Vec<Inverse>>;
            Band::measurement => fn(&Band) -> Vec<[f64; 2]>;
            TableConfig::new => fn() -> TableConfig;
            TableConfig::read => fn(&TableConfig, Path, &Model) -> Checked<Table>;
            TableConfig::read_columns => fn(&TableConfig, Path, &[&str]) -> Checked<Table>;
            Derivatives::new => fn() -> Derivatives;
            Derivatives::at => fn(&Derivatives, Tensor<2>) -> Jet;
            Jet::value => fn(&Jet) -> Checked<Tensor<2>>;
            Jet::partial => fn(&Jet, [usize; 2]) -> Checked<Tensor<2>>;
            Jet::laplacian => fn(&Jet, [usize; 2]) -> Checked<Tensor<2>>;
            Jet::column => fn(&Jet, usize) -> Jet;
            Jet::columns => fn(&Jet, Range<usize>) -> Jet;
            Jet::cat => fn([Jet; 2]) -> Jet;
            Jet::constant => fn(&Jet, Tensor<2>) -> Jet;
        }
    }
}
