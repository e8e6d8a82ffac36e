//! An expression bound to data: all that no parameter touches is computed once, and the rest
//! becomes steps on Burn tensors.

use burn::tensor::{Bool, DType, Device, Tensor, TensorData};

use super::functions::Function;
use super::{Expression, Item, Operator};

/// What a name stands for.
pub enum Binding<'a> {
    Number(f64),
    Column(&'a [f64]),
    Parameter(usize),
}

/// An operand, as far as it is known before the fit.
enum Operand {
    Number(f64),
    Column(Vec<f64>),
    /// The result of a step, and the rows where the data pin it to 0 or ∞ whatever the parameters are.
    Step(usize, Option<Vec<bool>>),
}

enum Step {
    Parameter(usize),
    Data(Tensor<1>),
    Call(&'static Function, usize),
    Binary(Operator, usize, usize),
    Plus(usize, f64),
    Times(usize, f64),
    WholePower(usize, i32),
    /// Stops the gradient in pinned rows. It is 0 there, but in `x^b` or `sqrt(b*x)` at `x = 0`
    /// autodiff would compute it as 0 · ∞.
    Pin(usize, Tensor<1, Bool>),
}

/// Steps that each use the results of earlier ones, once. The last is the model's value.
pub struct Model(Vec<Step>);

impl Operator {
    fn on_numbers(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
        }
    }

    fn on_tensors(self, a: Tensor<1>, b: Tensor<1>) -> Tensor<1> {
        match self {
            Self::Add => a + b,
            Self::Subtract => a - b,
            Self::Multiply => a * b,
            Self::Divide => a / b,
            Self::Power => a.powf(b),
        }
    }
}

impl Operand {
    fn at(&self, row: usize) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Column(values) => Some(values[row]),
            Self::Step(..) => None,
        }
    }

    fn is_pinned(&self, row: usize) -> bool {
        match self {
            Self::Step(_, pinned) => pinned.as_ref().is_some_and(|pinned| pinned[row]),
            known => known.at(row).is_some_and(|value| value == 0.0 || value.is_infinite()),
        }
    }
}

fn tensor(values: Vec<f64>, device: &Device) -> Tensor<1> {
    let rows = values.len();
    Tensor::from_data(TensorData::new(values, [rows]), (device, DType::F64))
}

struct Compiler<'a> {
    steps: Vec<Step>,
    rows: usize,
    device: &'a Device,
}

impl Compiler<'_> {
    fn push(&mut self, step: Step) -> usize {
        self.steps.push(step);
        self.steps.len() - 1
    }

    fn run<'a>(&mut self, expression: &Expression, bind: impl Fn(&str) -> Binding<'a>) -> Operand {
        let mut stack = Vec::new();
        for item in &expression.0 {
            let mut pop = || stack.pop().expect("the parser puts operands before their operator");
            let result = match item {
                Item::Number(number) => Operand::Number(*number),
                Item::Name(name) => match bind(name) {
                    Binding::Number(number) => Operand::Number(number),
                    Binding::Column(values) => Operand::Column(values.to_vec()),
                    Binding::Parameter(index) => {
                        Operand::Step(self.push(Step::Parameter(index)), None)
                    }
                },
                Item::Call(function) => match pop() {
                    Operand::Number(number) => Operand::Number((function.on_number)(number)),
                    Operand::Column(values) => {
                        Operand::Column(values.into_iter().map(function.on_number).collect())
                    }
                    Operand::Step(step, pinned) => Operand::Step(
                        self.push(Step::Call(function, step)),
                        pinned.filter(|_| function.keeps_extremes),
                    ),
                },
                Item::Operator(operator) => {
                    let (right, left) = (pop(), pop());
                    self.binary(*operator, left, right)
                }
            };
            stack.push(result);
        }
        stack.swap_remove(0)
    }

    fn binary(&mut self, operator: Operator, left: Operand, right: Operand) -> Operand {
        use Operator::{Add, Divide, Multiply, Power, Subtract};

        if let (Operand::Number(a), Operand::Number(b)) = (&left, &right) {
            return Operand::Number(operator.on_numbers(*a, *b));
        }
        if let Some(values) = (0..self.rows)
            .map(|row| Some(operator.on_numbers(left.at(row)?, right.at(row)?)))
            .collect()
        {
            return Operand::Column(values);
        }
        let is_pinned = |row: usize| match operator {
            Add | Subtract => false,
            Multiply | Divide => left.is_pinned(row) || right.is_pinned(row),
            Power => left.is_pinned(row) && right.at(row) != Some(0.0),
        };
        let pinned = (0..self.rows)
            .any(is_pinned)
            .then(|| (0..self.rows).map(is_pinned).collect::<Vec<bool>>());
        let mut step_of = |operand: Operand| self.step_of(operand, pinned.as_deref());
        let step = match (operator, left, right) {
            (Add, Operand::Number(number), other) | (Add, other, Operand::Number(number)) => {
                Step::Plus(step_of(other), number)
            }
            (Subtract, other, Operand::Number(number)) => Step::Plus(step_of(other), -number),
            (Multiply, Operand::Number(number), other)
            | (Multiply, other, Operand::Number(number)) => Step::Times(step_of(other), number),
            (Power, other, Operand::Number(number))
                if number.fract() == 0.0 && number.abs() <= 64.0 =>
            {
                Step::WholePower(step_of(other), number as i32)
            }
            // Division by a number goes through a tensor: Burn rounds its scalar's gradient to f32.
            (_, left, right) => Step::Binary(operator, step_of(left), step_of(right)),
        };
        Operand::Step(self.push(step), pinned)
    }

    fn step_of(&mut self, operand: Operand, pinned: Option<&[bool]>) -> usize {
        let step = match (operand, pinned) {
            (Operand::Step(step, _), None) => return step,
            (Operand::Step(step, _), Some(pinned)) => Step::Pin(
                step,
                Tensor::from_data(TensorData::new(pinned.to_vec(), [self.rows]), self.device),
            ),
            (Operand::Number(number), _) => {
                Step::Data(tensor(vec![number; self.rows], self.device))
            }
            (Operand::Column(values), _) => Step::Data(tensor(values, self.device)),
        };
        self.push(step)
    }
}

impl Expression {
    /// `rows` must be at least 1.
    pub fn compile<'a>(
        &self,
        bind: impl Fn(&str) -> Binding<'a>,
        rows: usize,
        device: &Device,
    ) -> Model {
        let mut compiler = Compiler { steps: Vec::new(), rows, device };
        let result = compiler.run(self, bind);
        compiler.step_of(result, None);
        Model(compiler.steps)
    }

    /// The value in each row, unless it depends on a parameter.
    pub fn numbers<'a>(&self, bind: impl Fn(&str) -> Binding<'a>, rows: usize) -> Option<Vec<f64>> {
        let result = Compiler { steps: Vec::new(), rows, device: &Device::flex() }.run(self, bind);
        (0..rows).map(|row| result.at(row)).collect()
    }
}

impl Model {
    /// The model of the residuals.
    pub fn less(mut self, observed: &[f64], device: &Device) -> Self {
        let last = self.0.len() - 1;
        self.0.extend([
            Step::Data(tensor(observed.to_vec(), device)),
            Step::Binary(Operator::Subtract, last, last + 1),
        ]);
        self
    }

    pub fn evaluate(&self, parameters: &[Tensor<1>]) -> Tensor<1> {
        let mut results: Vec<Option<Tensor<1>>> = Vec::with_capacity(self.0.len());
        for step in &self.0 {
            // Taken, not cloned, so that Burn can reuse the buffer.
            let mut take =
                |index: &usize| results[*index].take().expect("each result is used once");
            let result = match step {
                Step::Parameter(index) => parameters[*index].clone(),
                Step::Data(values) => values.clone(),
                Step::Call(function, a) => (function.on_tensor)(take(a)),
                Step::Binary(operator, a, b) => operator.on_tensors(take(a), take(b)),
                Step::Plus(a, number) => take(a) + *number,
                Step::Times(a, number) => take(a) * *number,
                Step::WholePower(a, exponent) => take(a).powi_scalar(*exponent),
                Step::Pin(a, pinned) => {
                    let a = take(a);
                    a.clone().mask_where(pinned.clone(), Tensor::from_inner(a.without_autodiff()))
                }
            };
            results.push(Some(result));
        }
        results.pop().flatten().expect("a model has at least one step")
    }
}
