//! Real data sets that smartcore bundles.

use burn::tensor::{DType, Device, Int, Tensor, TensorData};
use smartcore::dataset::{Dataset, boston, breast_cancer, diabetes, digits, iris};

#[derive(Clone, Debug)]
pub struct Data {
    pub inputs: Tensor<2>,
    /// One column: a measurement, or the index of a class.
    pub targets: Tensor<2>,
}

impl Data {
    fn new<Y: Into<f64> + Copy>(set: Dataset<f32, Y>, device: &Device, dtype: DType) -> Self {
        let targets: Vec<f64> = set.target.iter().map(|target| (*target).into()).collect();
        Self {
            inputs: Tensor::from_data(
                TensorData::new(set.data, [set.num_samples, set.num_features]),
                (device, dtype),
            ),
            targets: Tensor::from_data(
                TensorData::new(targets, [set.num_samples, 1]),
                (device, dtype),
            ),
        }
    }

    /// Wolberg, Street and Mangasarian: 569 tumours, 30 raw columns, 2 classes.
    pub fn breast_cancer(device: &Device, dtype: DType) -> Self {
        Self::new(breast_cancer::load_dataset(), device, dtype)
    }

    /// Alpaydin and Kaynak: 1,797 digits of 8 × 8 pixels, scaled to 0..1.
    pub fn digits(device: &Device, dtype: DType) -> Self {
        let data = Self::new(digits::load_dataset(), device, dtype);
        Self { inputs: data.inputs / 16.0, ..data }
    }

    /// Efron, Hastie, Johnstone and Tibshirani: 442 patients, 10 scaled columns, progression after a year.
    pub fn diabetes(device: &Device, dtype: DType) -> Self {
        Self::new(diabetes::load_dataset(), device, dtype)
    }

    /// Harrison and Rubinfeld: 506 districts, 13 raw columns, house prices.
    pub fn housing(device: &Device, dtype: DType) -> Self {
        Self::new(boston::load_dataset(), device, dtype)
    }

    /// Anderson and Fisher: 150 flowers, 4 raw columns, 3 classes.
    pub fn iris(device: &Device, dtype: DType) -> Self {
        Self::new(iris::load_dataset(), device, dtype)
    }

    pub fn rows(&self) -> usize {
        self.inputs.dims()[0]
    }

    pub fn select(&self, rows: &[i64]) -> Self {
        let rows = Tensor::<1, Int>::from_data(rows, &self.inputs.device());
        Self {
            inputs: self.inputs.clone().select(0, rows.clone()),
            targets: self.targets.clone().select(0, rows),
        }
    }

    /// Four rows in five to train on, and every fifth held out.
    pub fn split(&self) -> (Self, Self) {
        let pick = |held_out: bool| {
            let rows: Vec<i64> =
                (0..self.rows() as i64).filter(|row| (row % 5 == 4) == held_out).collect();
            self.select(&rows)
        };
        (pick(false), pick(true))
    }

    /// 1 in the column of each row's class.
    pub fn one_hot(&self, classes: usize) -> Tensor<2> {
        let is_class = |class: usize| {
            self.targets
                .zeros_like()
                .mask_fill(self.targets.clone().equal_scalar(class as f64), 1.0)
        };
        Tensor::cat((0..classes).map(is_class).collect(), 1)
    }
}

/// Each column with mean 0 and variance 1.
pub fn standardized(columns: Tensor<2>) -> Tensor<2> {
    let centred = columns.clone() - columns.mean_dim(0);
    centred.clone() / centred.square().mean_dim(0).sqrt()
}
