//! From a file's bytes to text with `\n` line ends.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use super::header::TITLE_LINES;
use super::numbers::Cell;
use crate::error::Error;
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

pub(super) const MOST_BYTES: u64 = 512 << 20;
const TOO_LARGE: &str = "it is larger than the limit of 512 MiB";

/// A plate may have a line break in the name of every well.
const MOST_HEADER_LINES: usize = 400;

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
    let (encoding, mark) = Encoding::for_bom(&bytes).unwrap_or_else(|| (guess_encoding(&bytes), 0));
    let recoded = match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (Cow::Borrowed(_), _) if mark == 0 => None,
        (text, false) => Some(text.into_owned()),
        // One letter for all that is not UTF-8 would make different labels the same.
        _ if encoding == UTF_8 => {
            let chunks = bytes[mark..].utf8_chunks();
            let decoded = |bytes| WINDOWS_1252.decode_without_bom_handling(bytes).0;
            Some(chunks.flat_map(|it| [it.valid().into(), decoded(it.invalid())]).collect())
        }
        // DOS ends a file with this byte.
        (text, _)
            if text.matches('\u{fffd}').count() == usize::from(text.ends_with('\u{fffd}'))
                && bytes.ends_with(&[0x1a]) =>
        {
            Some(text.trim_end_matches('\u{fffd}').to_owned())
        }
        _ => refuse!("it is UTF-16, but some of its bytes are no letters: save it again as UTF-8"),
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

/// Joins the lines of each header whose quoted names have line breaks. Empty lines after it keep the later ones in their places.
pub(super) fn with_names_on_one_line(mut text: String) -> String {
    const SEPARATORS: [char; 5] = [',', ';', '\t', '|', '\n'];
    let mut start = 0;
    for _ in 0..TITLE_LINES[0] {
        let (mut quotes, mut lines) =
            (0, text[start..].split_inclusive('\n').take(MOST_HEADER_LINES));
        let mut len = 0;
        let is_closed = lines.any(|line| {
            (len, quotes) = (len + line.len(), quotes + line.matches('"').count());
            quotes % 2 == 0
        });
        let record = text[start..start + len].trim_end_matches('\n');
        let breaks = record.matches('\n').count();
        let is_quoted = |part: &str| part.ends_with(SEPARATORS) || part.is_empty();
        let are_names = || {
            // A stray quote is inside a cell, or swallows rows.
            record.split('"').step_by(2).take(quotes / 2).all(is_quoted)
                && record
                    .split('"')
                    .step_by(2)
                    .flat_map(|it| it.split(SEPARATORS))
                    .all(|it| !Cell::parse(it.trim()).is_number())
                && record.lines().skip(1).all(|line| {
                    line.split(SEPARATORS).filter(|it| Cell::parse(it.trim()).is_number()).count()
                        < 2
                })
        };
        if is_closed && breaks > 0 && are_names() {
            let (joined, end) =
                (record.replace('\n', " ") + &"\n".repeat(breaks), start + record.len());
            text.replace_range(start..end, &joined);
        }
        let Some(end) = text[start..].find('\n') else { break };
        start += end + 1;
    }
    text
}
