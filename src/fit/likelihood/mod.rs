//! How the data scatter about the model, and the weights that follow from it.
pub(crate) mod loss;
pub(crate) mod noise;
pub(crate) mod reweighting;
pub(crate) mod scale;
pub(crate) mod spec;
pub(crate) mod weighting;
