//! How a module's trainable parameters lie in one flat vector.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::OnceLock;

use burn::module::{Module, ModuleVisitor, Param, ParamId};
use burn::tensor::{DType, Device, Shape, Tensor};

use crate::error::Error;
use crate::solver::vector::{epsilon, is_host};

/// One trainable tensor. Tied weights, which share an id, are one segment.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub id: ParamId,
    /// The path in the module, such as `layers.0.weight`.
    pub name: String,
    pub shape: Shape,
    pub dtype: DType,
    pub range: Range<usize>,
    /// None for a number with no tensor behind it.
    pub(super) device: Option<Device>,
    pub is_tied: bool,
    /// Whether it has had a gradient or a bound. Until then it keeps its bits.
    pub is_used: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Layout {
    pub segments: Vec<Segment>,
    pub(super) index: HashMap<ParamId, usize>,
    /// The indices of the segments in the order of their names, since a model may have 100,000 groups.
    by_name: OnceLock<Vec<usize>>,
    /// Whether any tensor is on a device whose memory is not the host's.
    pub(super) is_on_device: bool,
    pub has_gradients: bool,
}

#[derive(Default)]
struct SegmentCollector {
    path: Vec<String>,
    /// Each float tensor, and whether it requires a gradient.
    found: Vec<(Segment, bool)>,
    has_autodiff: bool,
}

impl ModuleVisitor for SegmentCollector {
    fn enter_module(&mut self, name: &str, _: &str) {
        self.path.push(name.to_owned());
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let name = if self.path.is_empty() { "value".to_owned() } else { self.path.join(".") };
        let tensor: &Tensor<D> = param;
        self.has_autodiff |= tensor.is_autodiff();
        let segment = Segment {
            id: param.id,
            name,
            shape: tensor.shape(),
            dtype: tensor.dtype(),
            range: 0..0,
            device: Some(tensor.device().without_autodiff()),
            is_tied: false,
            is_used: false,
        };
        self.found.push((segment, tensor.is_require_grad()));
    }
}

impl Layout {
    /// The parameters that require a gradient, or all of them in a module without autodiff, whose
    /// closure computes gradients some other way.
    pub fn of<M: Module>(module: &M) -> Result<Self, Error> {
        let mut collector = SegmentCollector::default();
        module.visit(&mut collector);
        let mut layout = Self::default();
        for (mut segment, requires_grad) in collector.found {
            let count = segment.shape.num_elements();
            if count == 0 || (collector.has_autodiff && !requires_grad) {
                continue;
            }
            refuse_unless!(
                matches!(segment.dtype, DType::F32 | DType::F64),
                "parameter `{}` is {:?}, and half precision cannot resolve a line search: cast the model to f32 or f64",
                segment.name,
                segment.dtype
            );
            if let Some(&index) = layout.index.get(&segment.id) {
                let first = &mut layout.segments[index];
                refuse_unless!(
                    first.shape == segment.shape,
                    "parameters `{}` and `{}` share an id but not a shape",
                    first.name,
                    segment.name
                );
                first.is_tied = true;
                continue;
            }
            segment.range = layout.len()..layout.len() + count;
            layout.index.insert(segment.id, layout.segments.len());
            layout.segments.push(segment);
        }
        let mut devices: Vec<&Device> = layout.segments.iter().flat_map(|it| &it.device).collect();
        devices.dedup();
        layout.is_on_device = !devices.into_iter().all(is_host);
        Ok(layout)
    }

    /// One f64 variable for each name, with no module behind them.
    #[cfg(feature = "fit")]
    pub fn of_numbers<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        let segment = |(index, name): (usize, &str)| Segment {
            id: ParamId::new(),
            name: name.to_owned(),
            shape: Shape::new([1]),
            dtype: DType::F64,
            range: index..index + 1,
            device: None,
            is_tied: false,
            is_used: true,
        };
        Self { segments: names.into_iter().enumerate().map(segment).collect(), ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.segments.last().map_or(0, |segment| segment.range.end)
    }

    /// The type that holds every parameter.
    pub fn dtype(&self) -> DType {
        if self.segments.iter().any(|segment| segment.dtype == DType::F64) {
            DType::F64
        } else {
            DType::F32
        }
    }

    /// The rounding unit of the coarsest parameter.
    pub fn epsilon(&self) -> f64 {
        self.segments.iter().map(|segment| epsilon(segment.dtype)).fold(f64::EPSILON, f64::max)
    }

    pub fn device(&self) -> Option<&Device> {
        self.segments.first()?.device.as_ref()
    }

    pub fn shapes(&self) -> Vec<Vec<usize>> {
        self.segments.iter().map(|segment| segment.shape.to_vec()).collect()
    }

    /// The name of a variable: `k` for a single number, `weight[3]` for an element of a tensor.
    pub fn name(&self, index: usize) -> String {
        let position = self.segments.partition_point(|segment| segment.range.end <= index);
        let Segment { name, range, .. } = &self.segments[position];
        if range.len() == 1 { name.clone() } else { format!("{name}[{}]", index - range.start) }
    }

    pub(super) fn named(&self, name: &str) -> Option<&Segment> {
        let order = self.by_name.get_or_init(|| {
            let mut order: Vec<usize> = (0..self.segments.len()).collect();
            order.sort_by_key(|it| &self.segments[*it].name);
            order
        });
        let place = order.partition_point(|it| self.segments[*it].name.as_str() < name);
        order.get(place).map(|it| &self.segments[*it]).filter(|segment| segment.name == name)
    }

    pub fn names(&self) -> Vec<String> {
        (0..self.len()).map(|index| self.name(index)).collect()
    }
}
