use super::numbers::Decimal;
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
    assert_eq!(filter::apply(&filters, &mut table, Some(&["t", "y"])).unwrap(), [5]);
    let fates: Vec<Fate> = table.unfiltered.unwrap().rows.iter().map(|it| it.fate).collect();
    assert_eq!(
        (fates, table.lines),
        (vec![Fate::Masked, Fate::Kept, Fate::Excluded, Fate::Masked], vec![3])
    );
}
