//! `gpssm export`.

use gpssm_workflow::{Failure, export_c, load};

use crate::args::{Export, Language};
use crate::device::Chosen;
use crate::output::say;

pub(super) fn execute(args: &Export, device: &Chosen) -> Result<(), Failure> {
    let (learner, model) = load(&args.model, &device.compute)?;
    let [header, source] = match args.to {
        Language::C => export_c(&learner, &model, &args.name, &args.out)?,
    };
    say(format_args!("wrote {} and {}", header.display(), source.display()));
    Ok(())
}
