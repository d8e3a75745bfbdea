//! `gpssm columns`.

use gpssm_log::Source;
use gpssm_workflow::{Failure, Settings, column_table};

use crate::args::List;
use crate::output::{print, print_json};

pub(super) fn execute(args: &List) -> Result<(), Failure> {
    let mut settings = Settings::default();
    super::apply_data_keys("columns", &mut settings, &args.overrides)?;
    if let Some(time) = &args.time {
        settings.set("data.time", time.as_str().into())?;
    }
    let columns = gpssm_log::columns(&Source::file(&args.log), &settings.config()?.format()?)?;
    if args.json {
        print_json(&serde_json::json!({ "columns": columns }))
    } else {
        print(column_table(&columns))
    }
}
