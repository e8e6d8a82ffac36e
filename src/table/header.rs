//! Finding the header row, and with it the delimiter: the row that has the names of the formula's
//! left side, with numbers under them.

use std::ops::Range;

use super::numbers::Cell;
use super::positions::{self, position};
use super::records::{DELIMITERS, Delimiter, comment};
use super::request::Request;
use crate::error::Error;
use crate::model::data::Line;
use crate::setting::Setting;

/// The header is looked for among so many lines with content, and failing that among the next number.
pub const TITLE_LINES: [usize; 2] = [500, 50_000];

/// Lines with content after the header in which its first full row is looked for.
const LOOKAHEAD: usize = 8;

pub struct Header {
    /// The rows come after this line.
    pub line: usize,
    /// If not, the names are `$1`, `$2` and so on.
    pub is_written: bool,
    pub delimiter: Delimiter,
    pub names: Vec<String>,
    /// The cells of its line, with the empty ones at its end.
    pub width: usize,
    /// If it is that of several tables side by side, the columns of each. Nothing below is filled in then.
    pub repeats: Vec<Range<usize>>,
    /// Each requested name that is a column of numbers, and which; then those of text.
    pub used: Vec<(String, usize)>,
    pub labels: Vec<(String, usize)>,
    /// The columns in the ranges that were requested.
    pub spanned: Vec<usize>,
    pub warnings: Vec<String>,
    pub notes: Vec<String>,
}

impl Header {
    fn new(line: usize, delimiter: Delimiter, names: Vec<String>) -> Self {
        let (repeats, used, labels, spanned, warnings, notes) = Default::default();
        Self {
            line,
            is_written: true,
            delimiter,
            width: names.len(),
            names,
            repeats,
            used,
            labels,
            spanned,
            warnings,
            notes,
        }
    }

    pub fn place(&self, line: usize, column: usize) -> String {
        place(&self.names, line, column)
    }

    /// The columns of each table, if the same requested names come again and again.
    fn side_by_side(&self, request: &Request<'_>) -> Option<Vec<Range<usize>>> {
        let asked = [&request.required[..], &request.optional, &request.labels].concat();
        let found = asked
            .iter()
            .filter(|name| position(name).is_none())
            .map(|name| matches(name, &self.names, request));
        let found: Vec<Vec<usize>> = found.filter(|columns| !columns.is_empty()).collect();
        let count = found.first()?.len();
        let is_placed = asked.iter().any(|name| position(name).is_some());
        (count > 1 && !is_placed && found.iter().all(|it| it.len() == count)).then_some(())?;
        let span = |k: usize| {
            Some(found.iter().map(|it| it[k]).min()?..found.iter().map(|it| it[k]).max()? + 1)
        };
        let spans: Vec<Range<usize>> = (0..count).map(span).collect::<Option<_>>()?;
        // The same name twice with no other between is more likely a slip.
        let are_apart = spans.windows(2).all(|it| it[0].end <= it[1].start) && spans[0].len() > 1;
        are_apart.then_some(spans)
    }

    /// Uses every named column from `first` to `last`.
    fn span(&mut self, [first, last]: [&str; 2], request: &Request<'_>) -> Result<(), Error> {
        let mut locate = |name: &str| {
            let found = self.locate(name, request)?;
            found.ok_or_else(|| {
                no_such_column(name, self.is_written.then_some(self.line), &self.names)
            })
        };
        let (from, to) = (locate(first)?, locate(last)?);
        refuse_unless!(from <= to, "the column {first:?} comes after {last:?}");
        for column in (from..=to).filter(|column| !self.names[*column].is_empty()) {
            let name = &self.names[column];
            refuse_unless!(
                self.used.iter().all(|(other, _)| other != name),
                "line {}: the column {name:?} is among the curves twice",
                self.line
            );
            self.used.push((name.clone(), column));
            self.spanned.push(column);
        }
        Ok(())
    }

    /// The column that `name` stands for, if any.
    fn locate(&mut self, name: &str, request: &Request<'_>) -> Result<Option<usize>, Error> {
        if let (false, Some(column)) =
            (self.is_written, unnamed(name).filter(|it| *it < self.names.len()))
        {
            let note = format!("the file has no header, so {name} is its column {}", column + 1);
            self.notes
                .extend((position(name).is_none() && !self.notes.contains(&note)).then_some(note));
            return Ok(Some(column));
        }
        match matches(name, &self.names, request)[..] {
            [] => Ok(None),
            // The parameter `b2` is not the well B2.
            [column]
                if self.spanned.contains(&column)
                    && self.names[column] != name
                    && !request.required.contains(&name) =>
            {
                Ok(None)
            }
            [column] => {
                let mut warning =
                    format!("{name:?} is taken to be the column {:?}", self.names[column]);
                if !request.required.contains(&name) && !request.labels.contains(&name) {
                    warning += &format!(
                        "; if it is a parameter, {}",
                        request.setting_names.of(Setting::Parameter)
                    );
                }
                if self.names[column] != name
                    && position(name).is_none()
                    && !self.warnings.contains(&warning)
                {
                    self.warnings.push(warning);
                }
                Ok(Some(column))
            }
            [first, second, ..] => refuse!(
                "line {}: columns {} and {} could both be {name:?}: rename one",
                self.line,
                first + 1,
                second + 1
            ),
        }
    }
}

pub fn excerpt(cell: &str) -> String {
    format!("{:?}", cell.chars().take(40).collect::<String>())
}

/// The column of this name in a file without a header.
fn unnamed(name: &str) -> Option<usize> {
    ["x", "y"].iter().position(|known| *known == name).or(position(name))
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
pub fn without_unit(name: &str) -> &str {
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
        .or_else(|| {
            position(name).map(|column| Vec::from_iter((column < names.len()).then_some(column)))
        })
        .or_else(|| find(&|column| folded(column) == wanted && is_free(column)))
        .or_else(|| find(&|column| folded(without_unit(column)) == wanted && is_free(column)))
        .or_else(|| {
            find(&|column| before_slash(column) == Some(name) && is_free(column))
                .filter(|_| has_units_after_slashes(names, request))
        })
        .unwrap_or_default()
}

fn before_slash(name: &str) -> Option<&str> {
    name.split_once('/').map(|(quantity, _)| quantity.trim())
}

/// Whether `t/s` stands for `t`. If the formula has its columns without that, `V/K` is rather a ratio,
/// and `V` a parameter.
fn has_units_after_slashes(names: &[String], request: &Request<'_>) -> bool {
    let is_plain = |name: &&str| {
        position(name).is_some()
            || names.iter().any(|column| folded(without_unit(column)) == folded(name))
    };
    let mut predictors = request.optional.iter().filter(|name| !request.required.contains(name));
    !(request.required.iter().all(is_plain) && predictors.any(is_plain))
}

fn without_trailing_blanks(mut cells: Vec<String>) -> Vec<String> {
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

/// A line's cells if it were the header. NumPy and others write it as a comment, NIST after `Data:`.
fn names_in(line: &str, delimiter: Delimiter, request: &Request<'_>) -> Vec<String> {
    // The sign of `% conversion` is part of its name.
    let is_asked = |first: &String| {
        let mut asked = request.required.iter().chain(&request.optional).chain(&request.labels);
        asked.any(|name| [first, without_unit(first)].iter().any(|it| folded(it) == folded(name)))
    };
    let line = comment(line)
        .filter(|_| !delimiter.split(line).first().is_some_and(is_asked))
        .unwrap_or(line);
    let mut names = without_trailing_blanks(delimiter.split(line));
    if delimiter == Delimiter::Blanks && names.first().is_some_and(|first| first.ends_with(':')) {
        names.remove(0);
    }
    names
}

/// In order of weight: it has a row under it, it is no comment, it is late, it has many of the names.
type HeaderScore = (bool, bool, usize, usize);

impl Request<'_> {
    /// Those that may separate the columns, in order of preference.
    pub(super) fn delimiters(&self) -> Vec<Delimiter> {
        self.delimiter.map_or(DELIMITERS.to_vec(), |only| vec![only])
    }
}

/// The header among these lines, and whether it has a table under it.
fn guess(lines: &[(usize, &str)], request: &Request<'_>) -> Option<(bool, Header)> {
    match by_names(lines, request) {
        Some((true, header)) => Some((true, header)),
        // With names of both sides it is the header, and what is wrong with its rows will be said.
        Some((_, header))
            if request.optional.iter().any(|name| header.names.iter().any(|it| it == name)) =>
        {
            Some((false, header))
        }
        named => by_positions(lines, request).map(|header| (true, header)).or(named),
    }
}

/// The header that the user has placed, at the first of these lines.
fn placed(lines: &[(usize, &str)], number: usize, request: &Request<'_>) -> Result<Header, Error> {
    let setting = request.setting_names.of(Setting::HeaderLine);
    if number == 0 {
        return by_positions(lines, request).filter(|header| !header.is_written).ok_or_else(|| {
            input_error!("{setting} 0 says that there is no header, but no table has numbers in all the columns that are used; call those x and y, or $1, $2 and so on")
        });
    }
    let Some(&(_, line)) = lines.first().filter(|(own, _)| *own == number) else {
        refuse!("{setting} is {number}, but that line is empty");
    };
    let known = |names: &[String]| {
        let wanted = request.required.iter().chain(&request.optional);
        wanted.filter(|name| !matches(name, names, request).is_empty()).count()
    };
    let headers = request
        .delimiters()
        .into_iter()
        .rev()
        .map(|it| Header::new(number, it, names_in(line, it, request)));
    let has_rows = |it: &Header| {
        let is_number = |cell: &String| Cell::parse(cell).is_number();
        lines[1..]
            .iter()
            .take(LOOKAHEAD)
            .any(|(_, row)| it.delimiter.split(row).iter().any(is_number))
    };
    let header = headers.max_by_key(|it| (known(&it.names), has_rows(it)));
    let header = header.ok_or_else(|| not_found(lines, request))?;
    match request.required.iter().find(|name| matches(name, &header.names, request).is_empty()) {
        Some(name) => Err(no_such_column(name, Some(number), &header.names)),
        None => Ok(header),
    }
}

pub fn find(text: &str, request: &Request<'_>) -> Result<Header, Error> {
    let first_lines = |count: usize| -> Vec<(usize, &str)> {
        let all = (1..).zip(text.lines()).skip(request.header_line.unwrap_or(0).saturating_sub(1));
        all.filter(|(_, line)| !line.trim().is_empty()).take(count).collect()
    };
    let lines = first_lines(TITLE_LINES[0]);
    refuse_unless!(!lines.is_empty(), "there are no lines to read");
    let mut header = match request.header_line {
        Some(number) => placed(&lines, number, request)?,
        None => match guess(&lines, request) {
            Some((true, header)) => header,
            near => {
                let far = (lines.len() == TITLE_LINES[0])
                    .then(|| guess(&first_lines(TITLE_LINES[1]), request));
                far.flatten().or(near).ok_or_else(|| not_found(&lines, request))?.1
            }
        },
    };
    if let Some(line) = header.is_written.then(|| text.lines().nth(header.line - 1)).flatten() {
        header.width = header.width.max(header.delimiter.split(line).len());
        header.repeats = header.side_by_side(request).unwrap_or_default();
    }
    if !header.repeats.is_empty() {
        return Ok(header);
    }
    request.ranges.iter().try_for_each(|range| header.span(*range, request))?;
    let computed =
        request.computed.iter().filter(|it| matches(it.0, &header.names, request).is_empty());
    let computed: Vec<_> = computed.map(|it| &it.1).collect();
    let numbers: Vec<&str> = computed.iter().flat_map(|it| it.names()).collect();
    let labels: Vec<&str> = computed.iter().flat_map(|it| it.labels()).collect();
    for name in request.required.iter().chain(&request.optional).chain(&numbers) {
        if header.used.iter().all(|(used, _)| used != name) {
            let column = header.locate(name, request)?;
            header.used.extend(column.map(|column| ((*name).to_owned(), column)));
        }
    }
    for name in request.labels.iter().chain(&labels) {
        if header.labels.iter().all(|(used, _)| used != name) {
            let column = header.locate(name, request)?;
            header.labels.extend(column.map(|column| ((*name).to_owned(), column)));
        }
    }
    Ok(header)
}

/// For names that need no header. One that is there all the same names the other columns, and then
/// `x` and `y` are not guessed.
fn by_positions(lines: &[(usize, &str)], request: &Request<'_>) -> Option<Header> {
    let mut columns: Vec<usize> =
        request.required.iter().map(|name| unnamed(name)).collect::<Option<_>>()?;
    // Beside `y`, the name `x` is a position too.
    let place = if request.required.contains(&"y") { unnamed } else { position };
    columns.extend(request.optional.iter().filter_map(|name| place(name)));
    let positions::NumericBlock { delimiter, first, width, passed } =
        positions::find(lines, &columns, &request.delimiters())?;
    let doubt = (!passed.is_empty())
        .then(|| format!("passed over numbers above the table ({})", some_lines(&passed)));
    let as_header = |&(number, line): &(usize, &str)| {
        let names = names_in(line, delimiter, request);
        let is_text = |column: &usize| {
            names.get(*column).is_some_and(|name| matches!(Cell::parse(name), Cell::Text))
        };
        let fits = names.len() == without_trailing_blanks(delimiter.split(lines[first].1)).len();
        let has_numbers =
            columns.len() == 1 && names.iter().any(|name| Cell::parse(name).is_number());
        (fits && !has_numbers && columns.iter().all(is_text))
            .then(|| Header::new(number, delimiter, names))
    };
    // The line above may give the units, and the one above that the names.
    let is_section =
        lines[..first].iter().rev().take(2).any(|it| positions::is_section_title(it.1));
    let may_have_header = request.header_line.is_none() && !(is_section && width == 1);
    let above = lines[..first].iter().rev().filter(|_| may_have_header);
    // A count of the rows may stand between, under a header that has a name of the formula.
    let has_name = |header: &Header| {
        request.required.iter().all(|name| position(name).is_some())
            && request
                .optional
                .iter()
                .any(|it| position(it).is_none() && !matches(it, &header.names, request).is_empty())
    };
    let further = || {
        let header = above.clone().take(LOOKAHEAD).filter_map(as_header).find(has_name)?;
        let passed = lines[..first].iter().map(|it| it.0).filter(|line| *line > header.line);
        let warning = format!(
            "passed over text that is no row ({})",
            some_lines(&passed.collect::<Vec<_>>())
        );
        Some(Header { line: lines[first - 1].0, warnings: vec![warning], ..header })
    };
    let header = match above.clone().map_while(as_header).take(2).last().or_else(further) {
        Some(header) => {
            request.required.iter().all(|name| position(name).is_some()).then_some(header)
        }
        None => {
            let names = (1..=width).map(|column| format!("${column}")).collect();
            Some(Header { is_written: false, ..Header::new(lines[first].0 - 1, delimiter, names) })
        }
    };
    header.map(|header| Header {
        warnings: header.warnings.iter().cloned().chain(doubt).collect(),
        ..header
    })
}

/// Whether each of these rows has one cell more than the header's `width`, and that is a row name as
/// R writes them: in quotes, text, or the row's number.
fn has_row_names(rows: &[&str], delimiter: Delimiter, width: usize) -> bool {
    let is_named = |(index, line): (usize, &&str)| {
        let cells = without_trailing_blanks(delimiter.split(line));
        // After a comma, a whole number may be half of a decimal one.
        let is_counted =
            || delimiter != Delimiter::Byte(b',') && cells[0] == (index + 1).to_string();
        let is_text = || matches!(Cell::parse(&cells[0]), Cell::Text);
        let is_quoted = line.starts_with('"') && !line.trim_end().ends_with('"');
        cells.len() == width + 1
            && (is_quoted
                || is_text()
                || is_counted()
                || line.starts_with(&format!("\"{}\"", index + 1)))
    };
    rows.len() > 1 && rows.iter().enumerate().all(is_named)
}

/// The line with the required names, and whether it has a row under it.
fn by_names(lines: &[(usize, &str)], request: &Request<'_>) -> Option<(bool, Header)> {
    let first = request.required.iter().find(|name| position(name).is_none())?;
    let key = folded(first).split(' ').next().unwrap_or_default().to_owned();
    let mut best: Option<(HeaderScore, Header)> = None;
    // The first row, delimiter and width of each table found so far.
    let mut tables: Vec<(usize, Delimiter, usize)> = Vec::new();
    for (index, &(number, line)) in
        lines.iter().enumerate().filter(|(_, (_, line))| line.to_lowercase().contains(&key))
    {
        for delimiter in request.delimiters() {
            // A row may mention a name in a text cell, which another delimiter would split out.
            let is_inside_a_table = tables.iter().any(|&(first_row, own, width)| {
                number >= first_row && (own == delimiter || own.split(line).len() == width)
            });
            if is_inside_a_table {
                continue;
            }
            let below = lines[index + 1..]
                .iter()
                .take(TITLE_LINES[0])
                .filter(|(_, line)| comment(line).is_none())
                .take(LOOKAHEAD);
            let mut header = Header::new(number, delimiter, names_in(line, delimiter, request));
            let rows: Vec<&str> = below.clone().map(|(_, line)| *line).collect();
            if comment(line).is_none() && has_row_names(&rows, delimiter, header.names.len()) {
                header.names.insert(0, String::new());
                let note = format!(
                    "the rows have one cell more than the header on line {number}: the first is taken for a row name, as R writes them"
                );
                if rows[0].starts_with('"') { &mut header.notes } else { &mut header.warnings }
                    .push(note);
            }
            let (names, width) = (&header.names, delimiter.split(line).len());
            let Some(columns) = request
                .required
                .iter()
                .map(|name| matches(name, names, request).first().copied())
                .collect::<Option<Vec<_>>>()
            else {
                continue;
            };
            let is_row = |line: &str| {
                let cells = delimiter.split(line);
                let cell = |column: &usize| {
                    cells.get(*column).map_or(Cell::Missing, |cell| Cell::parse(cell))
                };
                (cells.iter().skip(names.len()).all(String::is_empty) || cells.len() <= width)
                    && (delimiter != Delimiter::Blanks || cells.len() == names.len())
                    && columns.iter().any(|column| cell(column).is_number())
                    && !columns.iter().any(|column| matches!(cell(column), Cell::Text))
            };
            // Rows may begin like comments, as with the ids #1 and #2.
            let row = below
                .clone()
                .chain(lines[index + 1..].iter().take(1))
                .find(|(_, line)| is_row(line));
            tables.extend(
                row.map(|(first_row, line)| (*first_row, delimiter, delimiter.split(line).len())),
            );
            // A title may mention the names too; the header is the last such line before the numbers.
            let known = request
                .optional
                .iter()
                .filter(|name| !matches(name, names, request).is_empty())
                .count();
            let score = (
                row.is_some(),
                comment(line).is_none(),
                if row.is_some() { number } else { 0 },
                known,
            );
            if best.as_ref().is_none_or(|(best, ..)| score > *best) {
                best = Some((score, header));
            }
        }
    }
    best.map(|((has_row, ..), header)| (has_row, header))
}

/// Explains a missing header by the line that looks most like one: of the lines of
/// text before the first numbers, the one nearest in width to the rows.
fn not_found(lines: &[(usize, &str)], request: &Request<'_>) -> Error {
    let cells = |line: &str| {
        request
            .delimiters()
            .iter()
            .map(|delimiter| names_in(line, *delimiter, request))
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
        Some((line, names)) => {
            let absent = request.required.iter().chain(&request.optional).find(|name| {
                matches(name, &names, request).is_empty()
                    && (request.required.contains(name) || position(name).is_some())
            });
            no_such_column(absent.unwrap_or(&request.required[0]), Some(line), &names)
        }
        None => input_error!(
            "line {}: the file has no header, and {width} column{}: call them $1, $2 and so on (in a shell, within single quotes), or add a line of names",
            lines[0].0,
            if width == 1 { "" } else { "s" }
        ),
    }
}

/// `line` is that of the header, if there is one.
pub fn no_such_column(name: &str, line: Option<usize>, names: &[String]) -> Error {
    let hint = likeliest(name, names).filter(|_| position(name).is_none());
    let hint = hint.map_or(String::new(), |column| format!(" (did you mean {column:?}?)"));
    let place = line.map_or("the file has no header, and".into(), |line| format!("line {line}"));
    input_error!(
        "there is no column {name:?}{hint}; {place} has: {}; $1, $2 and so on take columns by position",
        listed(names)
    )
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

/// A cell, as messages name it.
pub fn place(names: &[String], line: usize, column: usize) -> String {
    let name = names.get(column).map_or("", String::as_str);
    format!("line {}, column {} ({})", Line(line), column + 1, excerpt(name))
}

pub fn some_lines(lines: &[usize]) -> String {
    let shown: Vec<String> = lines.iter().take(5).map(|line| Line(*line).to_string()).collect();
    format!(
        "line{} {}{}",
        if lines.len() == 1 { "" } else { "s" },
        shown.join(", "),
        if lines.len() > shown.len() { ", …" } else { "" }
    )
}
