//! Differential equations on Burn tensors, as losses for the race.

pub mod pinene;
pub mod predator_prey;
pub mod readings;
