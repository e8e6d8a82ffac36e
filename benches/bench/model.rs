//! One module for all the problems of the race and of the long runs.

use burn::module::{Module, Param};
use burn::tensor::{DType, Device, Tensor};

use crate::support::network::Network;
use crate::support::point::Point;

pub struct Setting<'a> {
    pub device: &'a Device,
    pub dtype: DType,
    pub seed: u64,
}

/// Whichever of these a problem needs.
#[derive(Module, Debug)]
pub struct Model {
    /// Filters with their biases.
    pub convolutions: Vec<(Param<Tensor<4>>, Point)>,
    pub tables: Vec<Param<Tensor<2>>>,
    pub volumes: Vec<Param<Tensor<3>>>,
    pub network: Network,
    pub vector: Vec<Point>,
}

impl Model {
    pub fn of(network: Network) -> Self {
        Self {
            convolutions: Vec::new(),
            tables: Vec::new(),
            volumes: Vec::new(),
            network,
            vector: Vec::new(),
        }
    }

    pub fn empty() -> Self {
        Self::of(Network { layers: Vec::new() })
    }
}
