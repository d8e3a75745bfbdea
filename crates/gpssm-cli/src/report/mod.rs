pub(crate) fn run_warnings(_: &gpssm_runner::Record) -> Vec<String> {
    Vec::new()
}
