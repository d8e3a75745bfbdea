//! Putting rows in the order of their times.

use crate::repairs::{Repair, Repairs};
use crate::row::Row;

/// A clock was set back, and no row is merely out of place, if this many rows' times come again.
const OVERLAP: usize = 3;
/// Where time falls at over this share of the rows, they are in no order at all.
const SHUFFLED: f64 = 0.2;

/// The steps in time that rise, and those that fall.
fn directions(rows: &[Row]) -> [usize; 2] {
    let steps = || rows.windows(2).map(|pair| pair[1].time() - pair[0].time());
    [steps().filter(|&step| step > 0.0).count(), steps().filter(|&step| step < 0.0).count()]
}

pub(crate) fn is_newest_first(rows: &[Row]) -> bool {
    let [rising, falling] = directions(rows);
    falling > 2 * rising + 1
}

/// Whether the clock was set back just before `rows[at]`. Rows that were only written twice repeat
/// their values as well as their times.
fn is_set_back(rows: &[Row], at: usize) -> bool {
    let (earlier, later) = rows.split_at(at);
    let (top, first) = (earlier[at - 1].time(), later[0].time());
    let again = &later[..later.iter().take_while(|row| (first..top).contains(&row.time())).count()];
    let Some(last) = again.last() else { return false };
    let passed =
        &earlier[at - earlier.iter().rev().take_while(|row| row.time() >= first).count()..];
    let is_copy = passed.iter().zip(again).all(|(a, b)| (a.stamp, a.sum) == (b.stamp, b.sum));
    let is_shared = passed.iter().filter(|row| row.time() <= last.time()).count() >= OVERLAP;
    // A timer that starts again from zero may start before the first row did.
    (is_shared || passed.len() == at && again.len() >= OVERLAP && last.time() > passed[0].time())
        && !is_copy
}

/// The rows cut where a recording starts. Its first row still says so.
pub(crate) fn recordings(mut rows: Vec<Row>) -> Vec<Vec<Row>> {
    let cuts: Vec<usize> = (0..rows.len()).filter(|&at| at == 0 || rows[at].restarts).collect();
    let mut recordings: Vec<Vec<Row>> =
        cuts.into_iter().rev().map(|at| rows.split_off(at)).collect();
    recordings.reverse();
    recordings
}

/// One recording's rows, cut wherever the clock was set back, with each stretch in order.
pub(crate) fn stretches(mut rows: Vec<Row>, repairs: &mut Repairs) -> Vec<Vec<Row>> {
    let restarts = std::mem::take(&mut rows[0].restarts);
    if is_newest_first(&rows) {
        repairs.add(Repair::Reversed, rows.len(), None);
        rows.reverse();
    }
    let is_shuffled = directions(&rows)[1] as f64 > (SHUFFLED * rows.len() as f64).max(3.0);
    let mut cuts = vec![0];
    for at in (1..rows.len()).filter(|&at| rows[at].time() <= rows[at - 1].time()) {
        let (start, before) = (cuts[cuts.len() - 1], rows[at - 1].time());
        let period = before - rows[at.saturating_sub(2)].time();
        let is_summers_end = period > 0.0
            && rows[at]
                .stamp
                .is_some_and(|stamp| stamp.changes_clock(before, period, 0.5 * period));
        if !is_shuffled && (is_summers_end || is_set_back(&rows[start..], at - start)) {
            cuts.push(at);
        } else if rows[at].time() < before {
            repairs.add(Repair::Sorted, 1, rows[at].line);
        }
    }
    let mut stretches: Vec<Vec<Row>> =
        cuts.into_iter().rev().map(|at| rows.split_off(at)).collect();
    stretches.reverse();
    stretches.iter_mut().for_each(|rows| rows.sort_by(|a, b| a.time().total_cmp(&b.time())));
    stretches[0][0].restarts = restarts;
    stretches
}
