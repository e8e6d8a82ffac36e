//! From a file's bytes to text with `\n` line ends.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

const MOST_BYTES: u64 = 512 << 20;
const TOO_LARGE: &str = "it is larger than the limit of 512 MiB";

pub fn read(path: &Path) -> Result<String> {
    let read = || {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            let file = std::fs::File::open(path)?;
            ensure!(file.metadata()?.len() <= MOST_BYTES, TOO_LARGE);
            Box::new(file)
        };
        let mut bytes = Vec::new();
        source.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MOST_BYTES, TOO_LARGE);
        decode(&bytes)
    };
    read().with_context(|| format!("cannot read {path:?}"))
}

/// For a file without a byte-order mark. In UTF-16, most of a table has a zero in every other byte.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(4096)];
    let mostly_zero = |offset: usize| {
        4 * start.iter().skip(offset).step_by(2).filter(|byte| **byte == 0).count() > start.len()
    };
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

fn decode(bytes: &[u8]) -> Result<String> {
    // A byte-order mark overrides the guess.
    let (text, _, _) = guess_encoding(bytes).decode(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    ensure!(
        !text.contains('\0'),
        "it is not text: save a spreadsheet as CSV, and unpack an archive"
    );
    ensure!(!text.trim().is_empty(), "it is empty");
    Ok(text.replace("\r\n", "\n").replace(['\r', '\u{85}', '\u{2028}'], "\n"))
}
