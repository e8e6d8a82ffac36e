//! `ncg fit`: workbooks, blocks, and the rows and columns that are not used.

use std::io::{Cursor, Write};

use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::command::{CLEAN, LINE, assert_refused, field, json, ncg};
use crate::common::*;

/// Each sheet is its name and its cells, as XML.
pub fn workbook(sheets: &[(&str, String)], padding: usize) -> Vec<u8> {
    const SCHEMA: &str = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let each = |of: &dyn Fn(usize, &str) -> String| {
        sheets.iter().enumerate().map(|(k, it)| of(k, it.0)).collect::<String>()
    };
    let listed =
        each(&|k, name| format!(r#"<sheet name="{name}" sheetId="{}" r:id="r{k}"/>"#, k + 1));
    let links = each(&|k, _| {
        format!(
            r#"<Relationship Id="r{k}" Type="{SCHEMA}/worksheet" Target="worksheets/{k}.xml"/>"#
        )
    });
    let root = format!(
        r#"<Relationship Id="r" Type="{SCHEMA}/officeDocument" Target="xl/workbook.xml"/>"#
    );
    let mut parts = vec![
        ("_rels/.rels".to_owned(), format!("<Relationships>{root}</Relationships>")),
        (
            "xl/workbook.xml".into(),
            format!(r#"<workbook xmlns:r="{SCHEMA}"><sheets>{listed}</sheets></workbook>"#),
        ),
        ("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{links}</Relationships>")),
        (
            "xl/styles.xml".into(),
            r#"<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="22"/><xf numFmtId="10"/></cellXfs></styleSheet>"#
                .into(),
        ),
    ];
    for (k, (_, cells)) in sheets.iter().enumerate() {
        parts.push((
            format!("xl/worksheets/{k}.xml"),
            format!("<worksheet><sheetData>{cells}</sheetData></worksheet>"),
        ));
    }
    zipped(parts, padding)
}

/// The last part gains so many MiB of spaces.
fn zipped(parts: Vec<(String, String)>, padding: usize) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, text) in parts {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    }
    (0..padding).for_each(|_| archive.write_all(&[b' '; 1 << 20]).unwrap());
    archive.finish().unwrap().into_inner()
}

/// From row 3 and column B on. A number after `@` is a date.
pub fn cells(table: &str) -> String {
    let row = |(row, line): (usize, &str)| {
        let cells = line.split(';').zip('B'..).map(|(cell, column)| {
            match (cell.parse::<f64>(), cell.strip_prefix('@')) {
                (Ok(_), _) => format!(r#"<c r="{column}{row}"><v>{cell}</v></c>"#),
                (_, Some(date)) => format!(r#"<c r="{column}{row}" s="1"><v>{date}</v></c>"#),
                _ => format!(r#"<c r="{column}{row}" t="inlineStr"><is><t>{cell}</t></is></c>"#),
            }
        });
        format!(r#"<row r="{row}">{}</row>"#, cells.collect::<String>())
    };
    (3..).zip(table.lines()).map(row).collect()
}

#[test]
fn a_workbook_gives_the_fit_of_its_numbers() {
    let (expected, table) = (field(&json(CLEAN, &[LINE]), "value"), CLEAN.replace(',', ";"));
    let dated = "x;y;note\n@25569.5;1.25;a, \"b\"\n@25570.5;2.75\n@25571.5;5.5\n@25572.5;1006.5";
    let book = workbook(
        &[("About", cells("Made up")), ("First", cells(&table)), ("Dated", cells(dated))],
        0,
    );
    for flags in [&[LINE][..], &[LINE, "--sheet", "dated"]] {
        assert_close(&field(&json(&book, flags), "value"), &expected, 1e-12);
    }
    assert!(ncg(&book, &[LINE]).err.contains("\"Dated\" would do too"));
    assert_refused(&book, &[LINE, "--sheet", "Other"], "its sheets are: \"About\"");
    assert_refused(CLEAN, &[LINE, "--sheet", "First"], "is for workbooks");
    // The number 1.234 is never taken for thousands, whatever the text beside it suggests.
    assert_refused(
        workbook(&[("S", cells("x;y\n1;1.234\n2;2,5\n3;3.456"))], 0),
        &[LINE],
        "line 5, column 3",
    );
}

#[test]
fn an_ods_sheet_keeps_its_repeats_merges_and_percentages() {
    let book = |last: &str| {
        let cell = |attributes: &str, text: &str| {
            format!("<table:table-cell {attributes}><text:p>{text}</text:p></table:table-cell>")
        };
        let label = |text: &str| cell(r#"office:value-type="string""#, text);
        let number = |kind: &str, value: f64| {
            cell(&format!(r#"office:value-type="{kind}" office:value="{value}""#), "")
        };
        let reading = |x: f64, y: f64| number("float", x) + &number("percentage", y);
        let merged = cell(r#"office:value-type="string" table:number-rows-spanned="4""#, "a");
        let covered = || "<table:covered-table-cell/>".to_owned();
        let rows = [
            ("", ["g", "x", "y"].map(label).concat()),
            ("", merged + &reading(1.0, 0.125)),
            (r#"table:number-rows-repeated="2""#, covered() + &reading(2.0, 0.25)),
            (r#"table:visibility="collapse""#, covered() + &reading(3.0, 0.5)),
            ("", label("b") + &number("float", 4.0) + &cell(last, "")),
            (
                r#"table:number-rows-repeated="1048570""#,
                r#"<table:table-cell table:number-columns-repeated="1024"/>"#.into(),
            ),
        ];
        let rows =
            rows.map(|(own, cells)| format!("<table:table-row {own}>{cells}</table:table-row>"));
        let parts = [
            ("mimetype", "application/vnd.oasis.opendocument.spreadsheet".to_owned()),
            ("META-INF/manifest.xml", "<manifest:manifest/>".into()),
            (
                "content.xml",
                format!(
                    r#"<office:spreadsheet><table:table table:name="S">{}</table:table></office:spreadsheet>"#,
                    rows.concat()
                ),
            ),
        ];
        zipped(parts.map(|(name, text)| (name.to_owned(), text)).into(), 0)
    };
    let (model, text) = ("y = b[g]*x", "g,x,y\na,1,12.5%\na,2,25%\na,2,25%\na,3,50%\nb,4,75%\n");
    let whole = book(r#"office:value-type="percentage" office:value="0.75""#);
    assert_eq!(json(&whole, &[model])["parameters"], json(text, &[model])["parameters"]);
    assert!(ncg(&whole, &[model]).err.contains("hidden"));
    assert_refused(book(r#"table:formula="of:=[.B6]*2""#), &[model], "C6");
}

#[test]
fn a_workbook_that_is_huge_or_damaged_is_refused() {
    let table = cells(&CLEAN.replace(',', ";"));
    assert_refused(workbook(&[("S", table.clone())], 513), &[LINE], "512 MiB");
    let far: String = (1..40_000)
        .map(|row| format!(r#"<row r="{row}"><c r="XFD{row}"><v>1</v></c></row>"#))
        .collect();
    // Cells far out cost no more than others, and these are one column without a name.
    assert_refused(workbook(&[("S", far)], 0), &[LINE], "\"y\"");
    let mut rng = StdRng::seed_from_u64(0);
    for _ in 0..150 {
        let mut damaged = table.clone().into_bytes();
        let at = rng.random_range(0..damaged.len());
        damaged.splice(
            at..at + rng.random_range(0..2),
            ["<", "\"", "99999999999", "ZZZZZZZZ", "0", "-", "&"][rng.random_range(0..7)].bytes(),
        );
        let run = ncg(workbook(&[("S", String::from_utf8(damaged).unwrap())], 0), &[LINE]);
        assert!(run.code < 3, "{}", run.err);
    }
}

#[test]
fn blocks_are_numbered_and_not_pooled_in_silence() {
    let (expected, second) = (field(&json(CLEAN, &[LINE]), "value"), "0.5,1\n1.5,3\n2.5,5\n");
    for gap in ["x,y\n", "\n", "\n\n", "# next\n", "\nRun 2\nx,y\ns,m\n"] {
        let table = format!("{CLEAN}{gap}{second}");
        assert!(ncg(&table, &[LINE]).err.contains("2 blocks"), "{table}");
        assert_close(
            &field(&json(&table, &[LINE, "--where", "block == 1"]), "value"),
            &expected,
            1e-12,
        );
        assert_close(
            &field(&json(&table, &[LINE, "--each", "block"])["fits"][1], "value"),
            &[0.0, 2.0],
            1e-12,
        );
    }
    let exchanged = format!("{CLEAN}\nid,y,x\na,1,0.5\nb,3,1.5\n");
    assert_close(
        &field(&json(&exchanged, &[LINE, "--where", "block == 2"]), "value"),
        &[0.0, 2.0],
        1e-12,
    );
    let foreign = format!("{CLEAN}\ntime,level,flow\n1,2,3\n2,3,4\n");
    assert_refused(&foreign, &[LINE], "block == 1");
    assert_eq!(json(&foreign, &[LINE, "--where", "block == 1 and x > 1"])["rows_used"], 3);
    assert_eq!(ncg(CLEAN.replace('\n', "\n\n"), &[LINE]).err, "");
    assert_eq!(
        json("block,x,y\n7,1,1\n7,2,2\n8,3,4\n", &[LINE, "--where", "block == 7"])["rows_used"],
        2
    );
}

#[test]
fn ordinary_tables_are_fitted_with_every_row() {
    let expected = field(&json(CLEAN, &[LINE]), "value");
    let with_first = |cells: [&str; 5]| {
        CLEAN.lines().zip(cells).map(|(line, cell)| format!("{cell},{line}\n")).collect::<String>()
    };
    let preamble: String = (0..600).map(|line| format!("setting {line} = on\n")).collect();
    for (table, flags) in [
        (with_first(["grade", "Good", "Average", "Good", "Poor"]), &[][..]),
        (with_first(["id", "#1", "#2", "#3", "#4"]), &[]),
        (format!("{preamble}{CLEAN}"), &[]),
        (CLEAN.replace("x,y", "x/s,y / mV"), &[]),
        (CLEAN.replace("x,y", "x,y,a/b"), &[]),
        (format!("{CLEAN}20,BLQ\n21,5%\n22,\"1,5\"\n"), &["--where", "x < 10"]),
        (format!("x,y\n1,2\n3,4\n{CLEAN}"), &["--header-line", "4"]),
        (CLEAN.replace(',', ":"), &["--separator", ":"]),
    ] {
        let fit = json(&table, &[&[LINE], flags].concat());
        assert_close(&field(&fit, "value"), &expected, 1e-12);
    }
    assert_eq!(json("n\n0\n0\n1\n0\n0\n1\n", &["n = m"])["warnings"].to_string(), "[]");
    assert_eq!(json("id,x,y\n#1,1,2\n#2,2,\n#3,3,5\n#4,4,6\n", &[LINE])["rows_dropped"], 1);
    assert!(
        ncg(with_first(["id", "1", "#2", "3", "4"]), &[LINE]).err.contains("begins like a comment")
    );
    assert_refused(
        format!("{CLEAN}BLQ,3\n5,5\n"),
        &[LINE, "--where", "x < 10"],
        "line 6, column 1",
    );
    assert_refused(CLEAN, &[LINE, "--header-line", "2"], "no column \"y\"");
    assert!(
        ncg("x,y\n2024-01-01T00:00Z,1\n2024-01-02 00:00,2\n", &[LINE]).err.contains("no offset")
    );
}

#[test]
fn the_rows_that_are_written_can_be_read() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let table = "x,y,z\n1,-4.9%,-\n2,+1.5%,\"-1,5\"\n3,7.0%,2\n";
    let first = json(table, &[LINE, "--output", file.path().to_str().unwrap()]);
    let written = std::fs::read_to_string(&file).unwrap();
    assert!(!written.contains('\''), "{written}");
    assert_eq!(json(written, &[LINE])["parameters"], first["parameters"]);
}

#[test]
fn the_cells_of_a_workbook_mean_what_they_show() {
    let sheet = cells("x;y\n1;0.11\n2;0.19\n3;0.32");
    let percent = sheet.replace(r#""><v>0."#, r#"" s="2"><v>0."#);
    assert_close(
        &field(&json(workbook(&[("S", percent)], 0), &[LINE]), "value"),
        &field(&json("x,y\n1,11%\n2,19%\n3,32%\n", &[LINE]), "value"),
        1e-12,
    );
    let uncalculated = sheet.replace("<v>0.19</v>", "<f>B5/10</f><v></v>");
    assert_refused(workbook(&[("S", uncalculated)], 0), &[LINE], "C5 has a formula that was never");
    let hidden = sheet.replace(r#"<row r="5">"#, r#"<row r="5" hidden="1">"#);
    assert!(
        ncg(workbook(&[("S", hidden)], 0), &[LINE])
            .err
            .contains("hidden in the sheet are read like the others (line 5)")
    );
}

#[test]
fn tables_as_instruments_write_them() {
    let expected = field(&json("x,y\n1,3\n2,5\n3,8\n4,9\n", &[LINE]), "value");
    for (table, arguments) in [
        ("x,y\n1,3\n2,5,,lamp changed\n3,8\n4,9\n", &[LINE][..]),
        ("\"x\n(s)\",y\n1,3\n2,5\n3,8\n4,9\n", &[LINE]),
        ("x,1,2,3,4\ny,3,5,8,9\n", &[LINE, "--transpose"]),
        ("$SPEC_ID:\nsample\n$DATA:\n0 3\n3\n5\n8\n9\n$ROI:\n0\n", &["$1 = a + b*row"]),
    ] {
        assert_close(&field(&json(table, arguments), "value"), &expected, 1e-12);
    }
    assert_refused("x,1,2,3,4\ny,3,5,8,9\n", &[LINE], "--transpose");
    let mixed = [&b"g,y\nZ\xfc,1\nZ\xf6,2\nZ\xfc,1.1\n"[..], "Zß,3\n".as_bytes()].concat();
    assert_close(&field(&json(mixed, &["y = a[g]"]), "value"), &[1.05, 2.0, 3.0], 1e-12);
}
