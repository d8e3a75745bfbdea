"""The parts of `control.py` in which the plant misbehaves."""

import re
import statistics
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from faults import Trial, draw_trial
from runs import Bench, Outcome
from scoring import line, table

# For each plant: the keys of its score, and what they should reach.
UPSETS = {
    "oven": (["error"], "0.19, with no warning"),
    "frozen": (["error", "after"], "0.6; `after` 0.25"),
    "silent": (["error"], "Ride on, or stop"),
    "stuck": (["after"], "0.25"),
    "wild": (["error"], "0.25"),
    "drift": (["error"], "0.34"),
    "kiln_door": (["error"], "16; no seed over 19.3"),
    "zero_export": (["error"], "70; no seed over 110"),
    "changeover": (["error"], "0.5 on every seed"),
    "compass": (["error"], "3.5"),
    "boat": (["error", "worst"], "1.5; no seed over 4.5, or with `worst` over 15"),
    "four_tanks": (["error"], "0.0426"),
}
# The signal at fault, and the row at which its fault begins.
ONSETS = {
    "frozen": ("temperature", 1630),
    "silent": ("temperature", 1630),
    "stuck": ("power", 1500),
}
ALARM = re.compile("frozen|jammed|wild reading|stayed missing")


def alarms(outcome: Outcome) -> list[str]:
    return [text for text in outcome.summary["warnings"] if ALARM.search(text)]


def naming(outcome: Outcome, signal: str, onset: int) -> str:
    """The rows from the fault's start to the first alarm, if that names the right signal."""
    first = next((text for text in outcome.messages if ALARM.search(text)), "")
    row = re.search(r"\(row (\d+)\)$", first)
    return str(int(row[1]) - onset) if row and f"`{signal}`" in first else "never"


def upsets(bench: Bench, folder: Path, names: list[str]) -> None:
    """The plants of `folder` that have a fault or an upset, with their configs unchanged."""
    counts = ["rows_over_limit", "moves_too_large"]
    table("plant", "median", "to reach", "each seed", *counts, "named after, rows", "stopped at")
    for name in names:
        keys, target = UPSETS[name]
        own = replace(bench, may_stop=True, seeds=1 if name == "drift" else bench.seeds)
        outcomes = own.runs((folder / f"{name}.toml").read_text(), folder)
        values = [[outcome.score[key] for outcome in outcomes] for key in keys]
        line(
            name,
            "; ".join(f"{statistics.median(each):.3g}" for each in values),
            target,
            "; ".join(", ".join(f"{value:.3g}" for value in each) for each in values),
            *(sum(outcome.score.get(key, 0) for outcome in outcomes) for key in counts),
            ", ".join(naming(outcome, *ONSETS[name]) for outcome in outcomes if name in ONSETS),
            ", ".join(str(one.summary["rows"]) for one in outcomes if one.summary["error"]),
        )


def random_faults(bench: Bench, seeds: range, is_faulty: bool) -> None:
    """Random plants against their own fallbacks with no fault. It lists those that went wrong."""
    script = str(Path(__file__).resolve().with_name("faults.py"))

    def tried(trial: Trial) -> tuple[float | None, list[bool]]:
        words = [str(trial.seed), "faulty" if is_faulty else "healthy", "score.json"]
        config = trial.config([sys.executable, "-B", script, *words])
        outcome = replace(bench, may_stop=True).run(config, 0)
        ratio = outcome.score.get("ratio")
        is_false = any(not is_faulty or f"`{trial.name()}`" not in text for text in alarms(outcome))
        findings = [outcome.score.get("breach") is not None, (ratio or 0) > 1, is_false]
        findings.append(outcome.summary["error"] is not None)
        if any(findings):
            fault = f"{trial.fault} of `{trial.name()}` from row {trial.rows.start}"
            marks = ("yes" if finding else "" for finding in findings)
            line(trial.seed, trial.kind, fault * is_faulty, f"{ratio:.2f}" if ratio else "", *marks)
        return ratio, findings

    findings = ["passed its limit", "ended worse", "blamed a healthy signal", "stopped early"]
    table("seed", "plant", "fault", "error over the fallback's", *findings)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(tried, (draw_trial(seed, is_faulty) for seed in seeds)))
    counts = (sum(found[k] for _, found in results) for k in range(len(findings)))
    told = ", ".join(f"{count} {what}" for count, what in zip(counts, findings, strict=True))
    ratios = [ratio for ratio, _ in results if ratio]
    print(f"\nOf {len(seeds)} {'faulty' if is_faulty else 'healthy'} plants, {told}.")
    print(f"On the median plant the error is {statistics.median(ratios):.2f} of the fallback's.")
