//! Expressions as a graph, with their derivatives and integrals, and compiled to blocks of rows.

mod derivatives;
mod elementary;
pub(crate) mod functions;
mod integral;
mod landmarks;
mod loops;
mod nodes;
pub(crate) mod program;
pub(crate) mod quadrature;

pub(crate) use functions::{Binary, Unary};
pub(crate) use nodes::{Dependencies, Graph, Id, Node, SharedGraph};
