//! One column of numbers, and the choice among the ways to read it.

use super::cells::Cells;
use super::header::Header;
use super::numbers::Decimal;
use super::parsed::RowFault;
use super::records::Delimiter;
use crate::error::Error;
use crate::model::dates::{CellKind, Interpretations};
use crate::setting::{Setting, SettingNames};

pub struct NumberColumn {
    /// Its place in the file.
    pub index: usize,
    pub cells: Cells,
    /// Of its first value other than 0.
    pub kind: Option<CellKind>,
    /// The first row whose date has no offset from UTC, and the first whose date has one.
    offsets: [Option<usize>; 2],
}

/// The rest of the table, as far as one column needs it.
pub struct TableContext<'a> {
    pub header: &'a Header,
    pub lines: &'a [usize],
    pub given: Option<Decimal>,
    pub setting_names: SettingNames,
    /// The decimal mark that all columns agree on.
    pub common: Option<Decimal>,
    /// That one column reports.
    pub most_faults: usize,
}

impl NumberColumn {
    /// With room for so many `rows`.
    pub fn new(index: usize, rows: usize) -> Self {
        Self { index, cells: Cells::with_capacity(rows), kind: None, offsets: [None; 2] }
    }

    /// To a column that has no other kind.
    pub fn extend_plain(&mut self, cells: Cells) {
        if cells.iter().any(|cell| cell.0[0] != 0.0 && !cell.either().is_nan()) {
            self.kind = Some(CellKind::Plain);
        }
        self.cells.append(cells);
    }

    /// A number of another kind than those above it is refused, and counts as missing.
    pub fn push(
        &mut self,
        kind: CellKind,
        interpretations: Interpretations,
        place: impl FnOnce() -> String,
    ) -> Result<(), String> {
        if matches!(kind, CellKind::Date | CellKind::Instant) {
            self.offsets[usize::from(kind == CellKind::Instant)]
                .get_or_insert(self.cells.either().len());
        }
        let kind = if kind == CellKind::Instant { CellKind::Date } else { kind };
        let is_zero = kind == CellKind::Plain && interpretations.0[0] == 0.0;
        if !(is_zero && matches!(self.kind, None | Some(CellKind::Percent))) {
            let known = *self.kind.get_or_insert(kind);
            if known != kind {
                self.cells.push(Interpretations::NONE);
                let (this, those) = (kind.names()[0], known.names()[1]);
                return Err(format!("{}: this is {this}, but those above it are {those}", place()));
            }
        }
        self.cells.push(interpretations);
        Ok(())
    }

    /// Of all its cells. Dates count as instants if any has an offset.
    pub fn common_kind(&self) -> CellKind {
        self.offsets[1].map(|_| CellKind::Instant).or(self.kind).unwrap_or(CellKind::Plain)
    }

    /// The decimal mark that its cells prove.
    pub fn evidence(&self) -> Option<Decimal> {
        self.cells
            .iter()
            .find_map(|cell| cell.evidence())
            .filter(|_| self.kind != Some(CellKind::LocalDate))
    }

    /// Its numbers, NaN where missing.
    pub fn resolve(
        self,
        around: &TableContext<'_>,
        warnings: &mut Vec<String>,
        notes: &mut Vec<String>,
        faults: &mut Vec<RowFault>,
    ) -> Result<Vec<f64>, Error> {
        let place = |row: usize| around.header.place(around.lines[row], self.index);
        let (reading, assumed) = match self.kind {
            Some(CellKind::LocalDate) => {
                let order = self.order(&place)?;
                (
                    order,
                    [
                        "dates with the month first, as days since 1970",
                        "dates with the day first, as days since 1970",
                    ][order as usize],
                )
            }
            Some(CellKind::Date) => (Decimal::Point, "dates, as days since 1970"),
            Some(CellKind::Time) => (Decimal::Point, "times, as seconds"),
            Some(CellKind::Percent) => (
                self.decimal(around, &place, warnings)?,
                "percentages, without their sign: 26.1% is 26.1",
            ),
            _ => (self.decimal(around, &place, warnings)?, ""),
        };
        if let [Some(without), Some(with)] = self.offsets {
            warnings.push(format!(
                "{}: this time has no offset, so it is taken as UTC, though that on line {} has one",
                place(without),
                around.lines[with]
            ));
        }
        let conflict = match self.kind {
            Some(CellKind::LocalDate) => {
                "this date has its day and month in another order than those above it".into()
            }
            _ => format!(
                "this number does not go with the decimal {} of the rest",
                format!("{reading:?}").to_lowercase()
            ),
        };
        let contradicts =
            |(_, cell): &(usize, Interpretations)| cell.evidence().is_some_and(|it| it != reading);
        faults.extend(
            self.cells.iter().enumerate().filter(contradicts).take(around.most_faults).map(
                |(row, _)| RowFault {
                    line: around.lines[row],
                    column: Some(self.index),
                    message: format!("{}: {conflict}", place(row)),
                },
            ),
        );
        if !assumed.is_empty() {
            notes.push(format!(
                "the column {:?} is read as {assumed}",
                around.header.names[self.index]
            ));
        }
        Ok(self.cells.under(reading))
    }

    /// Which reading of its dates holds: the first has the month first.
    fn order(&self, place: &dyn Fn(usize) -> String) -> Result<Decimal, Error> {
        let Some(order) = self.cells.iter().find_map(|cell| cell.evidence()) else {
            match self.cells.iter().position(|cell| cell.ambiguity().is_some()) {
                Some(row) => refuse!(
                    "{}: the day or the month could come first in this date, and no other settles it: write it as 2024-03-31",
                    place(row)
                ),
                None => return Ok(Decimal::Point),
            }
        };
        Ok(order)
    }

    /// The mark that its own cells prove, or else the one that the other columns agree on.
    fn decimal(
        &self,
        around: &TableContext<'_>,
        place: &dyn Fn(usize) -> String,
        warnings: &mut Vec<String>,
    ) -> Result<Decimal, Error> {
        let ambiguous = self
            .cells
            .iter()
            .enumerate()
            .find_map(|(row, cell)| Some((row, cell, cell.ambiguity()?)));
        let has_semicolons = around.header.delimiter == Delimiter::Byte(b';');
        let decimal = match (around.given.or_else(|| self.evidence()).or(around.common), ambiguous)
        {
            (Some(decimal), _) => decimal,
            (None, None) => Decimal::Point,
            (None, Some((row, cell, plain))) => {
                let Interpretations([point, comma]) = cell;
                let doubt = format!(
                    "{}: this number is {point} with a decimal point and {comma} with a decimal comma",
                    place(row)
                );
                refuse_unless!(
                    plain == Decimal::Point || has_semicolons,
                    "{doubt}: pass {} or {}",
                    around.setting_names.of(Setting::DecimalPoint),
                    around.setting_names.of(Setting::DecimalComma)
                );
                if has_semicolons {
                    let value = cell.under(plain);
                    warnings.push(format!(
                        "{doubt}; it is read as {value}, unless {} says otherwise",
                        around.setting_names.of(Setting::Decimal)
                    ));
                }
                plain
            }
        };
        Ok(decimal)
    }
}
