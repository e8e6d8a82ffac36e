use super::numbers::{Cell, Decimal};
use super::parsed::ParsedTable;
use super::request::Request;
use super::{body, filter, header};
use crate::error::Error;
use crate::model::data::Fate;

fn parse(text: &str, decimal: Option<Decimal>) -> Result<ParsedTable, Error> {
    let request =
        Request { required: vec!["t", "y"], labels: vec!["id"], decimal, ..Request::default() };
    body::read(text, &header::find(text, &request)?, &request)
}

#[test]
fn every_separator_and_mark_gives_the_same_numbers() {
    for (separator, mark) in [(",", "."), (";", ","), ("\t", ","), ("|", "."), ("   ", ".")] {
        let text =
            "A title\n\nt_y\n0:5_-1:25e1\n2_3:5\n".replace('_', separator).replace(':', mark);
        let table = parse(&text, None).unwrap();
        assert_eq!(
            [table.column("t").unwrap(), table.column("y").unwrap()],
            [[0.5, 2.0], [-12.5, 3.5]]
        );
        assert_eq!(table.lines, [4, 5]);
    }
}

#[test]
fn the_decimal_mark_decides_what_thousands_are() {
    let read = |decimal| {
        parse("t;y\n1;1,234\n2;2,500\n", Some(decimal)).unwrap().column("y").unwrap().to_vec()
    };
    assert_eq!([read(Decimal::Point), read(Decimal::Comma)], [[1234.0, 2500.0], [1.234, 2.5]]);
}

#[test]
fn text_among_numbers_is_refused_with_its_place() {
    let fault =
        parse("t,y\n1,2\n2,n.d\n3,4\n", None).and_then(|it| it.refuse_faults()).unwrap_err();
    assert!(fault.to_string().contains("line 3, column 2"), "{fault}");
}

#[test]
fn a_filter_tells_masked_readings_from_rows_of_other_labels() {
    let mut table = parse("id,t,y\na,0,1\na,1,2\nb,1,3\na,2,\n", None).unwrap();
    let filters =
        [filter::Filter::parse("id == 'a' and t > 0 and y > 0", Default::default()).unwrap()];
    assert_eq!(
        filter::apply(
            &filters,
            &crate::model::Model::of("", Vec::new()),
            &mut table,
            Some(&["t", "y"])
        )
        .unwrap(),
        [5]
    );
    let fates: Vec<Fate> = table.unfiltered.unwrap().rows.iter().map(|it| it.fate).collect();
    assert_eq!(
        (fates, table.lines),
        (vec![Fate::Masked, Fate::Kept, Fate::Excluded, Fate::Masked], vec![3])
    );
}

#[test]
fn plain_rows_are_read_as_any_others() {
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    let odd_rows = [
        "",
        "\n",
        "# note",
        "# 1_2_3_4",
        "id_t_y_u",
        "total_1_2_3",
        "a_1_x_2",
        "a_1",
        "a_NA__1",
        "a_1_2%_3",
    ];
    let odd_cells = [
        "0",
        "-0.0",
        "1.234",
        "-12.345",
        "0.123",
        "1234.567",
        "5.",
        "1e-3",
        "0.1234567890123456",
        "NA",
        "+2",
    ];
    for seed in 0..40 {
        let mut rng = StdRng::seed_from_u64(seed);
        let (separator, rarity) =
            ([",", ";", "\t", " "][seed as usize % 4], rng.random_range(50..5000));
        let mut text = "id_t_y_u\n".to_owned();
        for row in 0..if seed < 4 { 40_000 } else { 3000 } {
            let y = match rng.random_range(0..20) {
                0 => odd_cells.choose(&mut rng).unwrap().to_string(),
                _ => format!("{:.*}", rng.random_range(0..9), rng.random_range(-2e3..2e3)),
            };
            text += &format!("w{}_{row}_{y}_Q7Q\n", row / 9);
            if seed >= 2 && rng.random_range(0..rarity) == 0 {
                text = text + odd_rows.choose(&mut rng).unwrap() + "\n";
            }
        }
        // No row with a quote is plain.
        let [plain, quoted] = ["", "\""].map(|quote| {
            let text = text.replace('_', separator).replace('Q', quote);
            let request = Request {
                required: vec!["t", "y"],
                labels: vec!["id"],
                defers_faults: true,
                keeps_cells: true,
                ..Request::default()
            };
            let table =
                body::read(&text, &header::find(&text, &request).unwrap(), &request).unwrap();
            let faults: Vec<&String> = table.faults.iter().map(|it| &it.message).collect();
            let ParsedTable { columns, labels, lines, blocks, cells, summaries, warnings, .. } =
                &table;
            format!("{:?}", (columns, labels, lines, blocks, cells, summaries, warnings, faults))
        });
        assert!(plain == quoted, "seed {seed}");
    }
}

#[test]
fn short_decimals_are_read_as_any_number() {
    use rand::{RngExt, SeedableRng, rngs::StdRng};
    let mut rng = StdRng::seed_from_u64(0);
    for _ in 0..100_000 {
        let len = rng.random_range(1..18) / rng.random_range(1..4);
        let text: String =
            (0..len).map(|_| b"0012345678999..-"[rng.random_range(0..16)] as char).collect();
        let [quick, any] = [Cell::parse, Cell::parse_any].map(|parse| match parse(&text) {
            Cell::Number(_, numbers) => format!("{:?}", numbers.0),
            other => matches!(other, Cell::Text).to_string(),
        });
        assert_eq!(quick, any, "{text}");
    }
}
