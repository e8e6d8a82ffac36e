//! A Python script that answers each line with a line.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, ensure};

pub struct Pipe {
    process: Child,
    requests: ChildStdin,
    answers: BufReader<ChildStdout>,
}

impl Pipe {
    pub fn open(script: &str) -> Result<Self> {
        let mut process = Command::new("python3")
            .arg(format!("{}/benches/{script}", env!("CARGO_MANIFEST_DIR")))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start python3")?;
        let (requests, answers) =
            process.stdin.take().zip(process.stdout.take()).context("no pipe")?;
        Ok(Self { process, requests, answers: BufReader::new(answers) })
    }

    pub fn ask(&mut self, request: &str) -> Result<String> {
        let mut answer = String::new();
        let sent = self.requests.write_all(format!("{request}\n").as_bytes());
        ensure!(
            sent.is_ok() && self.answers.read_line(&mut answer)? > 0,
            "the script ended: run `pip install -r benches/requirements.txt`"
        );
        Ok(answer)
    }

    /// Sends a request followed by numbers, and reads numbers.
    pub fn numbers(&mut self, request: &str, numbers: &[f64]) -> Result<Vec<f64>> {
        let request = numbers
            .iter()
            .fold(request.to_owned(), |request, number| request + &format!(" {number:e}"));
        self.ask(&request)?.split_whitespace().map(|word| Ok(word.parse()?)).collect()
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
