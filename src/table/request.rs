//! What to look for in a file, and how to read it.

use super::numbers::Decimal;
use super::records::Delimiter;
use crate::model::Expression;
use crate::setting::SettingNames;

/// The column that numbers the tables of a file, unless the file has one of that name.
pub const BLOCK: &str = "block";
/// Likewise: the labels of each file and each sheet, and the column that counts the rows.
pub const FILE: &str = "file";
pub const SHEET: &str = "sheet";
pub const ROW: &str = "row";

/// The names to look for in the header. `$3` is the third column.
#[derive(Clone, Default)]
pub struct Request<'a> {
    /// These mark the header row.
    pub required: Vec<&'a str>,
    /// These are columns of numbers if the header has them.
    pub optional: Vec<&'a str>,
    /// And these of text.
    pub labels: Vec<&'a str>,
    /// Those of the labels that may be no columns, but levels, as in `K["old"]`.
    pub members: Vec<&'a str>,
    /// Those of the labels that are computed from other columns, unless the header has them.
    pub computed: &'a [(&'a str, Expression)],
    /// These are meant as parameters, so only an exact match makes one a column.
    pub declared: Vec<&'a str>,
    /// The first and the last of some ranges of columns of numbers. They must be required too.
    pub ranges: Vec<[&'a str; 2]>,
    pub decimal: Option<Decimal>,
    pub delimiter: Option<Delimiter>,
    /// 0 for none.
    pub header_line: Option<usize>,
    pub sheet: Option<&'a str>,
    pub is_transposed: bool,
    pub is_filtered: bool,
    /// Whether a row that cannot be read is kept with its [`RowFault`], since it may not be needed.
    pub defers_faults: bool,
    /// Whether some model has differential equations, which need the rows that a filter leaves out.
    pub has_equations: bool,
    /// Whether to keep every cell as it is written.
    pub keeps_cells: bool,
    pub setting_names: SettingNames,
}
