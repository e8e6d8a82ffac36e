//! Finding a table by its numbers alone, for a file without a header or a formula with `$1` and `$2`.

use super::numbers::Cell;
use super::records::{Delimiter, comment};

/// Lines of a preamble that may look like rows.
const MOST_SETTINGS: usize = 3;

/// The column that `$3` stands for.
pub fn position(name: &str) -> Option<usize> {
    name.strip_prefix('$')?.parse::<usize>().ok()?.checked_sub(1)
}

/// Such as `$DATA:` or `<<END>>`, by which the files of multichannel analyzers part their counts from their settings.
pub fn is_section_title(line: &str) -> bool {
    let line = line.trim();
    (line.starts_with('$') && line.ends_with(':'))
        || (line.starts_with("<<") && line.ends_with(">>"))
}

pub struct NumericBlock {
    pub delimiter: Delimiter,
    /// The index of its first row among the lines.
    pub first: usize,
    pub width: usize,
    /// Lines above it that look like its rows, but are taken for settings.
    pub passed: Vec<usize>,
}

/// The longest run of rows of one width with numbers in these `columns`. It begins at the first such
/// row, though, so that damage after that is refused, not taken for the end of a preamble. Only a few
/// such rows between lines of other kinds belong to a preamble.
pub fn find(
    lines: &[(usize, &str)],
    columns: &[usize],
    delimiters: &[Delimiter],
) -> Option<NumericBlock> {
    let longest = |delimiter: Delimiter| {
        let has_sections = lines.iter().any(|it| is_section_title(it.1));
        let width = |&(_, line): &(usize, &str)| {
            let cells = delimiter.split(line);
            // Among sections, `1 128` is a range of channels, and no number with a space in it.
            if has_sections && cells.len() == 1 && cells[0].contains(' ') {
                return None;
            }
            let is_number = |column: &usize| {
                cells.get(*column).is_some_and(|cell| Cell::parse(cell).is_number())
            };
            (comment(line).is_none() && columns.iter().all(is_number)).then_some(cells.len())
        };
        let widths: Vec<Option<usize>> = lines.iter().map(width).collect();
        let run = widths
            .chunk_by(|a, b| a == b)
            .filter(|run| run[0].is_some())
            .rev()
            .max_by_key(|run| run.len())?;
        let mut first = widths.iter().position(|width| *width == run[0])?;
        let start = widths.element_offset(&run[0])?;
        let passed: Vec<usize> =
            (first..start).filter(|it| widths[*it] == run[0]).map(|it| lines[it].0).collect();
        let is_other = |it: &(usize, &str)| {
            comment(it.1).is_none() && Some(delimiter.split(it.1).len()) != run[0]
        };
        let is_preamble = passed.len() <= MOST_SETTINGS
            && run.len() > 2 * passed.len()
            && first > 0
            && lines[first..start].iter().any(is_other);
        let is_section = run[0] == Some(1)
            && lines[..start].iter().rev().take(2).any(|it| is_section_title(it.1));
        if is_preamble || is_section {
            first = start;
        }
        let passed = if is_preamble && !is_section { passed } else { Vec::new() };
        // Rows just above it that lack a value, or have a damaged one, belong to it too.
        while let Some((_, line)) = first.checked_sub(1).map(|above| lines[above])
            && let cells = delimiter.split(line)
            && !is_section
            && Some(cells.len()) == run[0]
            && comment(line).is_none()
            && Cell::parse(&cells[0]).is_number()
        {
            first -= 1;
        }
        Some((run.len(), NumericBlock { delimiter, first, width: run[0]?, passed }))
    };
    delimiters
        .iter()
        .copied()
        .filter_map(longest)
        .rev()
        .max_by_key(|(rows, _)| *rows)
        .map(|(_, block)| block)
}
