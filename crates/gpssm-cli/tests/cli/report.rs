//! `report.html` and its plots.

use crate::{Desk, log};

const NAME: &str = "=<script>document.title='broken'</script>&";

/// With a fit in `fit` whose output has a hostile name.
fn desk() -> Desk {
    let desk = Desk::new();
    desk.write("log.csv", log(0..300, 300).replacen('y', NAME, 1));
    desk.ok(&format!(
        "train --data log.csv --inputs u --outputs {NAME} --out fit --method recursive"
    ));
    desk
}

#[test]
fn names_stay_text_in_html_svg_and_csv() {
    let desk = desk();
    for file in ["report.html", "plots/forecast-1.svg", "plots/residuals-1.svg"] {
        let text = desk.read(&format!("fit/{file}"));
        assert!(
            text.contains("&lt;script&gt;") && !text.contains("<script") && !text.contains("src="),
            "{file}"
        );
    }
    assert!(desk.ok("predict fit --data log.csv").starts_with("'=<script>"));
}

#[test]
fn a_fit_to_noise_is_warned_of() {
    let desk = Desk::new();
    let noise = |row: u64, salt: u64| (row * row * salt % 1009) as f64;
    desk.write(
        "log.csv",
        (0..400).fold(String::from("u,y\n"), |text, row| {
            text + &format!("{},{}\n", noise(row, 7919), noise(row + 3, 104_729))
        }),
    );
    desk.fails(
        0,
        "train --data log.csv --inputs u --outputs y --out fit --method recursive",
        "hardly better than by its average",
    );
    assert!(
        desk.read("fit/report.html").contains("Warning: <code>y</code> is forecast hardly better")
    );
}

#[test]
fn a_glitch_is_warned_of() {
    let desk = Desk::new();
    desk.write("log.csv", log(0..300, 300) + "0,9999\n");
    desk.fails(0, &format!("{} --set learn.iterations=20", crate::TRAIN), "`y` reaches 9999");
}

#[test]
fn the_structure_and_what_was_set_aside_are_told_everywhere() {
    let desk = Desk::new();
    let (mut text, mut level) = (String::from("u,y\n"), 0.0);
    let input = |row: u64| (row / 7 * (row / 7) * 7919 % 101) as f64 / 100.0;
    for row in 0..400 {
        let noise = (row * row * 104_729 % 1009) as f64 * 1e-5;
        text += &format!("{},{}\n", input(row + 10), if row == 200 { 85.0 } else { level + noise });
        level = 0.8 * level + input(row);
    }
    desk.write("log.csv", text);
    let summary = desk.json(crate::TRAIN);
    assert_eq!(summary["model"]["structure"]["delays"]["u"], 10);
    assert!(summary["warnings"][0].as_str().unwrap().contains("1 as spikes"), "{summary}");
    let (inspected, page) = (desk.ok("inspect fit"), desk.read("fit/report.html"));
    assert!(
        inspected.contains("dead time, rows       u 10") && inspected.contains("runners-up"),
        "{inspected}"
    );
    assert!(page.contains("Runners-up") && desk.path("fit/plots/set-aside-1.svg").exists());
    desk.fails(
        0,
        "predict fit --data log.csv",
        "log.csv, line 202: readings of `y` were set aside",
    );
}

#[cfg(unix)]
#[test]
#[ignore = "needs chromium on the PATH"]
fn the_pages_render_in_a_browser() {
    use std::os::unix::fs::MetadataExt;

    let desk = desk();
    desk.write("uav.toml", desk.ok("example uav"));
    desk.ok("run uav.toml --out flight --set run.rows=120");
    // Appended to a copy of the page, it counts the plots that are shown, and fit the window.
    let probe = "<script>document.body.dataset.drawn = [...document.querySelectorAll('svg')].filter(s => s.getBoundingClientRect().height > 100 && s.getBoundingClientRect().right <= innerWidth).length</script>";
    // A fit has a forecast, a step, a gain, a phase, its steady states, poles, horizons, two residuals and its loss.
    let pages = [("fit", "gpssm training", 10), ("flight", "gpssm run", 6)];
    for ((folder, title, plots), width) in
        pages.into_iter().flat_map(|page| [(page, 1200), (page, 500)])
    {
        desk.write("page.html", desk.read(&format!("{folder}/report.html")) + probe);
        let mut browser = std::process::Command::new("chromium");
        browser.args([
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--dump-dom",
        ]);
        browser.args([
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ]);
        // Chromium refuses to start as root with its sandbox on.
        browser.args((desk.path("").metadata().unwrap().uid() == 0).then_some("--no-sandbox"));
        let output = browser
            .arg(format!("--user-data-dir={}", desk.path("profile").display()))
            .arg(format!("--window-size={width},900"))
            .arg(desk.path("page.html"))
            .output()
            .unwrap();
        let page = String::from_utf8_lossy(&output.stdout);
        assert!(
            page.contains(&format!("<title>{title}</title>"))
                && page.contains(&format!("data-drawn=\"{plots}\"")),
            "{folder}"
        );
    }
}
