//! `ncg`: fit a formula to a table.

fn main() -> std::process::ExitCode {
    burn_ncg::command::run()
}
