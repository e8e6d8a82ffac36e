//! Rows that sum up others, and are no measurements. Only their numbers can prove that.

use super::header::place;
use super::parsed::ParsedTable;
use crate::error::Error;

const SUMMARY_WORDS: [&str; 15] = [
    "total",
    "totals",
    "subtotal",
    "sum",
    "mean",
    "average",
    "avg",
    "median",
    "gesamt",
    "summe",
    "mittelwert",
    "somme",
    "moyenne",
    "totale",
    "totaal",
];

/// With fewer rows before it, or fewer that are not 0, a row may equal their sum by chance, as in 1, 2, 3.
const ROWS_TO_TRUST_A_SUM: usize = 5;
const TERMS_TO_TRUST_A_SUM: usize = 3;

/// A summary may be rounded by this share, and a sum without a label by the second.
const ROUNDING: [f64; 2] = [5e-3, 1e-6];

/// Labelled rows that are checked.
const MOST_CHECKED: usize = 20;

pub fn is_summary(cell: &str) -> bool {
    if cell.ends_with(|letter: char| letter.is_ascii_digit()) {
        return false;
    }
    let mut words = cell.split(|letter: char| !letter.is_alphanumeric()).filter(|word| {
        !["", "grand", "sub", "overall"].iter().any(|filler| filler.eq_ignore_ascii_case(word))
    });
    words
        .next()
        .is_some_and(|word| SUMMARY_WORDS.iter().any(|known| known.eq_ignore_ascii_case(word)))
        && words.next().is_none()
}

fn is_near(value: f64, to: f64, share: f64) -> bool {
    (value - to).abs() <= share * to.abs()
}

/// Whether `value` is the sum, the mean or the median of the `others`.
fn summarizes(value: f64, others: impl Iterator<Item = f64>) -> bool {
    let mut others: Vec<f64> = others.filter(|it| !it.is_nan()).collect();
    others.sort_by(f64::total_cmp);
    let (sum, count) = (others.iter().sum::<f64>(), others.len());
    count > 1
        && [sum, sum / count as f64, others[(count - 1) / 2].midpoint(others[count / 2])]
            .into_iter()
            .any(|summary| is_near(value, summary, ROUNDING[0]))
}

pub fn check(table: &mut ParsedTable) -> Result<(), Error> {
    let labelled: Vec<(usize, &(usize, usize, String))> = (table.summaries.iter())
        .filter_map(|it| Some((table.lines.binary_search(&it.0).ok()?, it)))
        .collect();
    let (last, present) = (table.lines.len() - 1, |row: usize| {
        table.columns.iter().map(|(_, values)| values).filter(move |values| !values[row].is_nan())
    });
    let is_plain = |row: &usize| labelled.binary_search_by_key(row, |it| it.0).is_err();
    // A label on many rows is a category.
    let is_rare = labelled.len() == 1 || 3 * labelled.len() < table.lines.len();
    for &(row, (line, column, label)) in labelled.iter().take(MOST_CHECKED).filter(|_| is_rare) {
        let run_ends = (0..row).rev().find(is_plain).map_or(0, |it| it + 1);
        let run = (0..run_ends).rev().take_while(is_plain).last().unwrap_or(0)..run_ends;
        let is_proved = |values: &Vec<f64>| {
            [run.clone(), 0..last + 1]
                .into_iter()
                .any(|rows| summarizes(values[row], rows.filter(is_plain).map(|it| values[it])))
        };
        let (at, proofs) =
            (place(&table.names, *line, *column), present(row).filter(|it| is_proved(it)).count());
        refuse_unless!(
            proofs == 0 || proofs < present(row).count(),
            "{at}: {label} marks a totals row, which is no measurement: remove the row, or the label if it is one"
        );
        if labelled.len() == 1 && (row == last || proofs > 0) {
            table.warnings.push(format!(
                "{at}: the row {label} is fitted like any other: remove it if it sums them up"
            ));
        }
    }
    let is_sum = |values: &Vec<f64>| {
        let terms = values[..last].iter().filter(|it| it.is_normal());
        terms.clone().count() >= TERMS_TO_TRUST_A_SUM
            && values[last] != 0.0
            && is_near(terms.sum(), values[last], ROUNDING[1])
    };
    let first = table.columns.iter().position(|(_, values)| !values[last].is_nan());
    if let Some(index) = first.filter(|_| last >= ROWS_TO_TRUST_A_SUM && present(last).all(is_sum))
    {
        let doubt = format!(
            "{}: the last row is the sum of those above it: remove it if it is a totals row, or move it up if not",
            place(&table.names, table.lines[last], table.places[index])
        );
        // One column of small counts does that by chance.
        refuse_unless!(present(last).count() == 1, doubt);
        table.warnings.push(doubt);
    }
    Ok(())
}
