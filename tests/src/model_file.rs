//! The model file: round trips, damage, and files of released versions.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use burn::tensor::DType;
use gpssm_model::{Error, FileProblem, Learner, Propagation};
use proptest::prelude::*;

use crate::support::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("models").join(name)
}

static SAVED: LazyLock<Vec<u8>> =
    LazyLock::new(|| std::fs::read(fixture("v1-recursive.json")).unwrap());

fn load(bytes: &[u8]) -> Result<Learner, FileProblem> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    match Learner::load(file.path(), &cpu()) {
        Ok((learner, _)) => Ok(learner),
        Err(Error::File { problem, .. }) => Err(problem),
        Err(other) => panic!("{other}"),
    }
}

#[test]
fn a_saved_model_predicts_the_same_after_loading() {
    let (folder, log) = (tempfile::tempdir().unwrap(), simulate(OSCILLATOR, 200, 1).0);
    let (path, test) = (folder.path().join("new/model.json"), log.hide_outputs_from(150));
    for method in ["batch", "online", "recursive", "none"] {
        let learner = trained(
            setup(&format!("learn = {{ method = '{method}', iterations = 20 }}")),
            std::slice::from_ref(&log),
        );
        let saved = learner.save(&path).unwrap();
        let loaded = Learner::load(&path, &cpu()).unwrap().1;
        assert_eq!(
            loaded.predict(&test, Propagation::Samples).unwrap(),
            saved.predict(&test, Propagation::Samples).unwrap()
        );
        let single =
            Learner::load(&path, &cpu().with_fused(false).with_dtype(DType::F32)).unwrap().1;
        let [single, double] =
            [single, saved].map(|model| model.predict(&test, Propagation::Mean).unwrap().mean);
        assert_close(single.as_slice(), double.as_slice(), 5e-3);
    }
    assert_eq!(std::fs::read_dir(path.parent().unwrap()).unwrap().count(), 1);
}

#[test]
fn files_of_every_released_version_open_whole() {
    let expected: serde_json::Value =
        serde_json::from_slice(&std::fs::read(fixture("expected.json")).unwrap()).unwrap();
    let log = simulate(OSCILLATOR, 60, 1).0;
    for (name, last) in expected.as_object().unwrap() {
        let (mut learner, model) = Learner::load(&fixture(name), &cpu()).unwrap();
        let forecast =
            model.predict(&log.slice(0..20).hide_outputs_from(0), Propagation::Mean).unwrap();
        assert_close(
            &[forecast.mean[19], forecast.sd[19]],
            &[0, 1].map(|i| last[i].as_f64().unwrap()),
            1e-8,
        );
        let rows = learner.rows();
        log.iter().for_each(|(input, output)| learner.push(input, output).unwrap());
        assert_eq!(learner.model().unwrap().describe().unwrap().rows, rows + 60);
    }
}

#[test]
fn a_newer_or_foreign_file_is_named_as_such() {
    let newer =
        String::from_utf8(SAVED.clone()).unwrap().replacen("\"version\":1", "\"version\":99", 1);
    assert!(matches!(load(newer.as_bytes()), Err(FileProblem::Newer { found: 99, .. })));
    assert!(matches!(load(b"u,y\n1,2\n"), Err(FileProblem::Foreign)));
}

#[test]
fn wrong_sizes_under_a_right_checksum_are_refused() {
    let mut file: serde_json::Value = serde_json::from_slice(&SAVED).unwrap();
    file["content"]["model"]["widening"] = serde_json::json!([]);
    let content = file["content"].to_string();
    let checksum = crc32fast::hash(content.as_bytes());
    let text =
        format!(r#"{{"format":"gpssm-model","version":1,"crc32":{checksum},"content":{content}}}"#);
    assert!(
        matches!(load(text.as_bytes()), Err(FileProblem::Corrupt(why)) if why.contains("size"))
    );
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn a_cut_file_is_named_as_cut(share in 0.0..1.0f64) {
        let kept = (share * (SAVED.len() - 1) as f64) as usize;
        prop_assert!(matches!(load(&SAVED[..kept]), Err(FileProblem::Truncated)));
    }

    #[test]
    fn a_flipped_bit_never_loads(share in 0.0..1.0f64, bit in 0..8u8) {
        let mut bytes = SAVED.clone();
        bytes[(share * (SAVED.len() - 1) as f64) as usize] ^= 1 << bit;
        prop_assert!(load(&bytes).is_err());
    }
}
