//! The text of a model: its tokens, its statements, and the parser between them.
mod lexer;
pub(crate) mod parsed;
pub(crate) mod parser;
mod rates;
pub(crate) mod syntax;
