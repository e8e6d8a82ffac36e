//! Finding the header row, and with it the delimiter: the row that has the names of the formula's
//! left side, with numbers under them.

use anyhow::{Result, anyhow, bail};

use super::Request;
use super::numbers::Cell;
use super::records::{DELIMITERS, Delimiter, comment};

/// Lines with content that may come before the header.
const MOST_TITLE_LINES: usize = 500;

/// Lines with content after the header in which its first full row is looked for.
const LOOKAHEAD: usize = 8;

pub struct Header {
    pub line: usize,
    pub delimiter: Delimiter,
    pub names: Vec<String>,
    /// Each requested name that is a column, and which.
    pub used: Vec<(String, usize)>,
    pub warnings: Vec<String>,
}

/// A name as compared when no exact match exists.
fn folded(name: &str) -> String {
    name.split(|letter: char| letter.is_whitespace() || letter == '_')
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join(" ")
        .to_lowercase()
}

/// `time (s)` answers to `time`.
fn without_unit(name: &str) -> &str {
    if name.ends_with([')', ']']) { name.split(['(', '[']).next().unwrap_or(name) } else { name }
}

/// The columns that `name` may mean, by the strictest comparison that finds any.
fn matches(name: &str, names: &[String], request: &Request<'_>) -> Vec<usize> {
    let find = |is_match: &dyn Fn(&str) -> bool| {
        Some((0..names.len()).filter(|&column| is_match(&names[column])).collect::<Vec<_>>())
            .filter(|found| !found.is_empty())
    };
    let (wanted, is_free) = (folded(name), |column: &str| {
        !request.declared.contains(&name)
            && !request.optional.contains(&column)
            && !request.required.contains(&column)
    });
    find(&|column| column == name)
        .or_else(|| find(&|column| folded(column) == wanted && is_free(column)))
        .or_else(|| find(&|column| folded(without_unit(column)) == wanted && is_free(column)))
        .unwrap_or_default()
}

fn without_trailing_blanks(mut cells: Vec<String>) -> Vec<String> {
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// A line's cells if it were the header. NumPy and others write it as a comment, NIST after `Data:`.
fn names_in(line: &str, delimiter: Delimiter) -> Vec<String> {
    let line = comment(line).unwrap_or(line);
    let mut names = without_trailing_blanks(delimiter.split(line));
    if delimiter == Delimiter::Blanks && names.first().is_some_and(|first| first.ends_with(':')) {
        names.remove(0);
    }
    names
}

/// In order of weight: it has a row under it, it is no comment, it is late, it has many of the names.
type Merit = (bool, bool, usize, usize);

pub fn find(text: &str, request: &Request<'_>) -> Result<Header> {
    let lines: Vec<(usize, &str)> = (1..)
        .zip(text.lines())
        .filter(|(_, line)| !line.trim().is_empty())
        .take(MOST_TITLE_LINES)
        .collect();
    let key = folded(request.required[0]).split(' ').next().unwrap_or_default().to_owned();
    let mut best: Option<(Merit, Header)> = None;
    // The first row, delimiter and width of each table found so far.
    let mut tables: Vec<(usize, Delimiter, usize)> = Vec::new();
    for (index, &(number, line)) in
        lines.iter().enumerate().filter(|(_, (_, line))| line.to_lowercase().contains(&key))
    {
        for delimiter in DELIMITERS {
            // A row may mention a name in a text cell, which another delimiter would split out.
            let is_inside_a_table = tables.iter().any(|&(first_row, own, width)| {
                number >= first_row && (own == delimiter || own.split(line).len() == width)
            });
            if is_inside_a_table {
                continue;
            }
            let names = names_in(line, delimiter);
            let Some(columns) = request
                .required
                .iter()
                .map(|name| matches(name, &names, request).first().copied())
                .collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let is_row = |line: &str| {
                let cells = delimiter.split(line);
                cells.iter().skip(names.len()).all(String::is_empty)
                    && (delimiter != Delimiter::Blanks || cells.len() == names.len())
                    && columns.iter().all(|&column| {
                        cells.get(column).is_some_and(|cell| Cell::parse(cell).is_number())
                    })
            };
            let row = lines[index + 1..]
                .iter()
                .filter(|(_, line)| comment(line).is_none())
                .take(LOOKAHEAD)
                .find(|(_, line)| is_row(line));
            tables.extend(
                row.map(|(first_row, line)| (*first_row, delimiter, delimiter.split(line).len())),
            );
            // A title may mention the names too; the header is the last such line before the numbers.
            let known = request
                .optional
                .iter()
                .filter(|name| !matches(name, &names, request).is_empty())
                .count();
            let merit = (
                row.is_some(),
                comment(line).is_none(),
                if row.is_some() { number } else { 0 },
                known,
            );
            if best.as_ref().is_none_or(|(best, ..)| merit > *best) {
                best = Some((
                    merit,
                    Header {
                        line: number,
                        delimiter,
                        names,
                        used: Vec::new(),
                        warnings: Vec::new(),
                    },
                ));
            }
        }
    }
    let (_, mut header) = best.ok_or_else(|| not_found(&lines, request))?;
    let line = header.line;
    for name in request.required.iter().chain(&request.sigma).chain(&request.optional) {
        match matches(name, &header.names, request)[..] {
            _ if header.used.iter().any(|(used, _)| used == name) => {}
            [] if request.sigma == Some(name) => {
                return Err(no_such_column(name, line, &header.names));
            }
            [] => {}
            [column] => {
                if header.names[column] != *name {
                    header.warnings.push(format!(
                        "{name:?} is taken to be the column {:?}",
                        header.names[column]
                    ));
                }
                header.used.push(((*name).to_owned(), column));
            }
            [first, second, ..] => bail!(
                "line {line}: columns {} and {} could both be {name:?}: rename one",
                first + 1,
                second + 1
            ),
        }
    }
    Ok(header)
}

/// Explains a missing header by the line that looks most like one: of the lines of
/// text before the first numbers, the one nearest in width to the rows.
fn not_found(lines: &[(usize, &str)], request: &Request<'_>) -> anyhow::Error {
    let cells = |line: &str| {
        DELIMITERS
            .iter()
            .map(|delimiter| names_in(line, *delimiter))
            .find(|cells| cells.len() > 1)
            .unwrap_or_else(|| vec![line.trim().to_owned()])
    };
    let is_numeric = |cells: &[String]| {
        2 * cells.iter().filter(|cell| Cell::parse(cell).is_number()).count() >= cells.len()
    };
    let text_lines = lines
        .iter()
        .map(|(number, line)| (*number, cells(line)))
        .take_while(|(_, cells)| !is_numeric(cells));
    let width = lines.last().map_or(0, |(_, line)| cells(line).len());
    match text_lines.min_by_key(|(_, names)| names.len().abs_diff(width)) {
        Some((line, names)) => no_such_column(
            request
                .required
                .iter()
                .find(|name| matches(name, &names, request).is_empty())
                .unwrap_or(&request.required[0]),
            line,
            &names,
        ),
        None => anyhow!(
            "line {}: the file has no header: add a first line that names its columns",
            lines[0].0
        ),
    }
}

fn no_such_column(name: &str, line: usize, names: &[String]) -> anyhow::Error {
    let hint = likeliest(name, names)
        .map_or(String::new(), |column| format!(" (did you mean {column:?}?)"));
    anyhow!("there is no column {name:?}{hint}; line {line} has: {}", listed(names))
}

pub fn listed(names: &[String]) -> String {
    let shown: Vec<String> = names
        .iter()
        .take(30)
        .map(|name| format!("{:?}", name.chars().take(60).collect::<String>()))
        .collect();
    shown.join(", ") + if names.len() > shown.len() { ", …" } else { "" }
}

/// The column of which `name` is most likely a mistyping, if any.
pub fn likeliest<'a>(name: &str, columns: &'a [String]) -> Option<&'a String> {
    let name = folded(name);
    let distance = |column: &String| {
        let column = folded(without_unit(column));
        let allowed = match name.chars().count().max(column.chars().count()) {
            // Any two short names are close, so those must at least begin alike.
            ..=2 => usize::from(name.chars().next() == column.chars().next()),
            3..=5 => 1,
            _ => 2,
        };
        (name.len().abs_diff(column.len()) <= 8)
            .then(|| strsim::osa_distance(&name, &column))
            .filter(|distance| *distance <= allowed)
    };
    columns
        .iter()
        .filter_map(|column| Some((distance(column)?, column)))
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, column)| column)
}
