//! Reading a table and plotting its fit, from Rust.

use burn_ncg::fit::{FitConfig, Sigma};
use burn_ncg::model::Model;
use burn_ncg::table::{Decimal, Table, TableConfig};

use crate::common::*;

const RUNS: &str =
    "Run 7\nbatch;t (s);y\nred;0;1,5\nred;1;3,5\nred;2;NA\nred;3;7,5\nblue;0;0,5\nblue;1;2,5\n";

fn read(config: TableConfig, text: &str, model: &Model) -> Result<Table, Error> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    config.read(&file, model)
}

#[test]
fn a_table_gives_a_model_its_numbers_labels_and_lines() {
    let model = Model::parse("y = a[batch] + b*t").unwrap();
    let table = read(TableConfig::new(), RUNS, &model).unwrap();
    assert_eq!(table.lines, [3, 4, 5, 6, 7, 8]);
    assert!(table.warnings.contains(&"a value is missing (line 5)".into()), "{table:?}");
    let fit = FitConfig::new().fit_model(&model.bind(&table.data).unwrap()).unwrap();
    assert_close(&fit.values(), &[1.5, 0.5, 2.0], 1e-12);

    let early_red = TableConfig::new().with_filter("batch == 'red'").with_filter("t < 2");
    assert_eq!(read(early_red, RUNS, &model).unwrap().data.numbers("y").unwrap(), [1.5, 3.5]);
}

#[test]
fn the_errors_of_a_table_name_methods_and_not_flags() {
    let (model, text) = (Model::parse("y = a*x").unwrap(), "x\ty\n1\t1,234\n2\t2,468\n");
    let error = read(TableConfig::new(), text, &model).unwrap_err().to_string();
    assert!(error.contains("line 2") && error.contains("with_decimal(Decimal::Comma)"), "{error}");
    let comma = TableConfig::new().with_decimal(Decimal::Comma);
    assert_eq!(
        read(comma.clone(), text, &model).unwrap().data.numbers("y").unwrap(),
        [1.234, 2.468]
    );
    let error = read(comma.with_filter("x > 5"), text, &model).unwrap_err().to_string();
    assert_eq!(error, "no row passes `with_filter`");
    assert!(TableConfig::new().read_columns("no such file", &[]).is_err());
}

#[test]
fn a_plot_shows_each_group_and_refuses_the_fit_of_other_settings() {
    let model = Model::parse("y = a[batch] + b*t").unwrap();
    let model = model.bind(&read(TableConfig::new(), RUNS, &model).unwrap().data).unwrap();
    let config = FitConfig::new().with_sigma(Sigma::Absolute(vec![0.1; 5]));
    let (fit, file) = (config.fit_model(&model).unwrap(), tempfile::NamedTempFile::new().unwrap());
    config.plot(&model, &fit, &file).unwrap();
    let svg = std::fs::read_to_string(&file).unwrap();
    assert!(["y = a[batch] + b*t", "b = 2.00", "blue", "/ σ"].iter().all(|it| svg.contains(it)));

    assert!(matches!(FitConfig::new().plot(&model, &fit, &file), Err(Error::Input(_))));
    assert_eq!(std::fs::read_to_string(&file).unwrap(), svg);
}
