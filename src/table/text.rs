//! From a file's bytes to text with `\n` line ends.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use crate::error::Error;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(super) const MOST_BYTES: u64 = 512 << 20;
const TOO_LARGE: &str = "it is larger than the limit of 512 MiB";

#[cfg(feature = "cli")]
pub fn read(path: &Path) -> Result<String, Error> {
    decode(bytes(path)?).map_err(|fault| unreadable(path, fault))
}

pub(super) fn unreadable(path: &Path, fault: impl std::fmt::Display) -> Error {
    input_error!("cannot read {path:?}: {fault}")
}

pub(super) fn bytes(path: &Path) -> Result<Vec<u8>, Error> {
    let read = || -> Result<Vec<u8>, Box<dyn std::error::Error>> {
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            let file = std::fs::File::open(path)?;
            refuse_unless!(file.metadata()?.len() <= MOST_BYTES, TOO_LARGE);
            Box::new(file)
        };
        let mut bytes = Vec::new();
        source.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
        refuse_unless!(bytes.len() as u64 <= MOST_BYTES, TOO_LARGE);
        Ok(bytes)
    };
    read().map_err(|fault| unreadable(path, fault))
}

/// For a file without a byte-order mark. In UTF-16, most of a table has a zero in every other byte.
fn guess_encoding(bytes: &[u8]) -> &'static Encoding {
    let start = &bytes[..bytes.len().min(4096)];
    let mostly_zero = |offset: usize| {
        // Not runs of zeros, which are padding.
        let pairs = start.as_chunks::<2>().0.iter();
        4 * pairs.filter(|pair| pair[offset] == 0 && pair[1 - offset] != 0).count() > start.len()
    };
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1252,
    }
}

pub(super) fn decode(bytes: Vec<u8>) -> Result<String, Error> {
    // A byte-order mark overrides the guess.
    let recoded = match guess_encoding(&bytes).decode(&bytes).0 {
        Cow::Borrowed(text) if text.len() == bytes.len() => None,
        text => Some(text.into_owned()),
    };
    // In place from here on, since a file may take much of the memory.
    let mut bytes = recoded.map_or(bytes, String::into_bytes);
    while bytes.pop_if(|byte| matches!(byte, 0 | 0x1a)).is_some() {}
    if bytes.contains(&0) {
        let strange = bytes.iter().filter(|byte| matches!(byte, 1..=8 | 14..=26 | 28..=31)).count();
        refuse_unless!(
            1000 * strange <= bytes.len(),
            "it is not text: save a spreadsheet as .xlsx or CSV, and unpack an archive"
        );
        // Instruments pad their fields with NULs. As spaces, they cannot join two digits unnoticed.
        bytes.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    }
    if bytes.contains(&b'\r') {
        let mut last = 0;
        bytes.retain_mut(|byte| {
            let is_second_half = std::mem::replace(&mut last, *byte) == b'\r' && *byte == b'\n';
            *byte = if *byte == b'\r' { b'\n' } else { *byte };
            !is_second_half
        });
    }
    let mut text = String::from_utf8(bytes).map_err(|fault| input_error!("{fault}"))?;
    if !text.is_ascii() {
        text = text.trim_start_matches('\u{feff}').replace(['\u{85}', '\u{2028}'], "\n");
    }
    refuse_unless!(!text.trim().is_empty(), "it is empty");
    Ok(text)
}
