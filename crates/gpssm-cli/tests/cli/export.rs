//! `export`. The Python package's tests try it on every kind of model, and on a Cortex-M4.

use std::process::Command;

use crate::{Desk, numbers};

/// Filters the rows of `u y` on its input, and prints each forecast. Its names are of `--name plant`.
const DRIVER: &str = r#"
#include <stdio.h>
#include "plant.h"
int main(void) {
    plant_filter filter;
    plant_real row[PLANT_INPUTS + PLANT_OUTPUTS], mean[PLANT_OUTPUTS];
    puts(plant_output_names[0]);
    for (plant_init(&filter);; plant_step(&filter, row, row + PLANT_INPUTS)) {
        for (int i = 0; i < PLANT_INPUTS + PLANT_OUTPUTS; i++)
            if (scanf("%lf,", &row[i]) != 1) return 0;
        plant_predict(&filter, row, mean, 0);
        printf("%.17g\n", mean[0]);
    }
}
"#;

/// Exports `model`, and returns the name of its first output in C. Its forecasts of `rows` must be the command's.
fn agrees(desk: &Desk, model: &str, rows: &str) -> String {
    desk.ok(&format!("export {model} --to c --name plant --out c"));
    desk.write("c/main.c", DRIVER);
    desk.write("rows.csv", rows);
    let script = "cc -std=c99 -pedantic -Wall -Wextra -Werror c/main.c c/plant.c -lm && tail -n +2 rows.csv | ./a.out";
    let done = Command::new("sh").args(["-c", script]).current_dir(desk.path("")).output().unwrap();
    assert!(done.status.success(), "{model}: {}", String::from_utf8_lossy(&done.stderr));
    let text = String::from_utf8(done.stdout).unwrap();
    let wanted = numbers(&desk.ok(&format!("predict {model} --data rows.csv --propagate mean")));
    assert_eq!(numbers(&text).len(), wanted.len());
    for (row, (found, wanted)) in numbers(&text).iter().zip(&wanted).enumerate() {
        assert!(
            (found[0] - wanted[0]).abs() < 1e-8,
            "{model}, row {row}: {found:?} against {wanted:?}"
        );
    }
    text.lines().next().unwrap().to_owned()
}

#[test]
fn every_stored_model_exports_to_c_that_forecasts_as_it_does() {
    let (desk, folder) = (Desk::new(), concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/models"));
    for file in std::fs::read_dir(folder)
        .unwrap()
        .flatten()
        .filter(|file| file.file_name() != "expected.json")
    {
        let name = file.file_name().into_string().unwrap();
        std::fs::copy(file.path(), desk.path(&name)).unwrap();
        let setup = &desk.json(&format!("inspect {name}"))["setup"];
        let [inputs, outputs] =
            ["inputs", "outputs"].map(|key| setup[key].as_array().unwrap().clone());
        let header: Vec<&str> =
            inputs.iter().chain(&outputs).map(|name| name.as_str().unwrap()).collect();
        let cell = |row: usize, column: usize| match column >= inputs.len() && row >= 20 {
            true => "NaN".into(),
            false => (0.2 * (row + 3 * column) as f64).sin().to_string(),
        };
        let line = |row| {
            (0..header.len()).map(|column| cell(row, column)).collect::<Vec<_>>().join(",") + "\n"
        };
        agrees(
            &desk,
            &name,
            &format!("{}\n{}", header.join(","), (0..40).map(line).collect::<String>()),
        );
    }
}

#[test]
fn a_columns_name_is_only_ever_text_and_no_file_of_the_users_is_lost() {
    let (desk, name) = (Desk::new(), r"*/model_é??/MODEL_'\%s\");
    let rows = desk.read("log.csv").replacen('y', name, 1);
    desk.write("log.csv", &rows);
    desk.ok(&format!(
        "train --data log.csv --inputs u --outputs {name} --out fit --set learn.iterations=20"
    ));
    assert_eq!(agrees(&desk, "fit", &rows), name);
    desk.fails(2, "export fit --to c --name main --out c", "main.c was not exported by gpssm");
    desk.fails(2, "export fit --to c --name 2b", "with a letter first");
    assert!(desk.read("c/main.c") == DRIVER && !desk.path("c/main.h").exists());
}
