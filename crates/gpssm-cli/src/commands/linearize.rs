//! `gpssm linearize`.

use gpssm_workflow::{Failure, linearize, load};

use crate::args::Linearize;
use crate::console::Console;
use crate::device::Chosen;
use crate::output::print_json;

fn setting(text: &str) -> Result<(&str, f64), Failure> {
    let parts = text
        .rsplit_once('=')
        .and_then(|(name, value)| Some((name.trim(), value.trim().parse().ok()?)));
    parts.ok_or_else(|| Failure::Input(format!("--at {text}: expected NAME=VALUE, with a number")))
}

pub(super) fn execute(args: &Linearize, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = load(&args.model, &device.compute)?;
    let at: Vec<(&str, f64)> =
        args.at.iter().map(|text| setting(text)).collect::<Result<_, _>>()?;
    print_json(&linearize(&learner, &model, &at, &Console::new("linearizing"))?)
}
