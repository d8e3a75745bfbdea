//! Do plans beat the fallback? It knows only the cost that was paid, as in unfalsified control (Safonov and Tsao, 1997).

/// Plans make progress while they take this share off the cost's excess within their patience.
const PROGRESS: f64 = 0.2;

#[derive(Clone, Debug, Default)]
pub(super) struct Results {
    /// The rows that the fallback has driven, and the mean and the variance of its latest costs.
    rows: usize,
    mean: f64,
    variance: f64,
    /// Plans' mean cost over some horizons, and the most that it has been below the fallback's since that was last measured.
    own: Option<f64>,
    lead: f64,
    /// The cost of the last few rows, whoever drove.
    recent: Option<f64>,
    /// Its greatest since the driver last made progress, and the rows since then.
    peak: f64,
    pub(super) stalled: usize,
    /// In a comparison, what plans were paying when it began.
    rival: Option<f64>,
    /// A cost that the fallback could not better either, for as long as the task stays that hard.
    conceded: Option<f64>,
}

impl Results {
    /// What the fallback pays, with a margin. It holds for a cost of any sign and offset. Plans that lose half their lead may
    /// have met another plant, on which the fallback would pay less.
    fn yardstick(&self) -> f64 {
        self.mean + 0.5 * (self.variance.sqrt() - self.lead)
    }

    pub(super) fn note_fallback(&mut self, cost: f64, horizon: usize) {
        (self.rows, self.own, self.lead) = (self.rows + 1, None, 0.0);
        let (weight, offset) = (1.0 / self.rows.min(4 * horizon) as f64, cost - self.mean);
        self.mean += weight * offset;
        self.variance = (1.0 - weight) * (self.variance + weight * offset * offset);
    }

    /// Takes a row's `cost`, which a plan has paid unless the fallback `is_compared` with it.
    pub(super) fn pay(&mut self, cost: f64, is_compared: bool, horizon: usize) {
        let pace = (4.0 / horizon as f64).min(1.0);
        let recent = *self.recent.insert(self.recent.map_or(cost, |old| old + pace * (cost - old)));
        let own = self.own.unwrap_or(self.mean);
        let own = *self.own.insert(own + (cost - own) / (4 * horizon) as f64);
        self.lead = self.lead.max(self.mean - own - self.variance.sqrt());
        let is_new = is_compared != self.rival.is_some();
        self.rival = is_compared.then(|| self.rival.unwrap_or(recent));
        self.conceded = self.conceded.filter(|_| recent > self.yardstick());
        let level = self.conceded.unwrap_or(self.yardstick());
        if is_new
            || self.rows == 0
            || recent - level <= (1.0 - PROGRESS) * (self.peak - level).max(0.0)
        {
            (self.peak, self.stalled) = (recent, 0);
        } else {
            (self.peak, self.stalled) = (self.peak.max(recent), self.stalled + 1);
        }
    }

    pub(super) fn are_good(&self) -> bool {
        self.rows == 0 || self.recent.is_some_and(|recent| recent <= self.yardstick())
    }

    /// Whether a plan that has `paid` more than it `promised` has lost a quarter of its gain over the fallback, as
    /// a trust-region method asks.
    pub(super) fn falls_short(&self, paid: f64, promised: f64) -> bool {
        paid - promised > 0.25 * ((self.mean - promised).abs() + self.variance.sqrt())
    }

    /// Whether the fallback has taken half off what plans paid above its usual cost.
    pub(super) fn has_fallback_won(&self) -> bool {
        self.recent.zip(self.rival).is_some_and(|(own, rival)| own < 0.5 * (rival + self.mean))
    }

    /// Whether it has added half to that.
    pub(super) fn has_fallback_lost(&self) -> bool {
        self.recent
            .zip(self.rival)
            .is_some_and(|(own, rival)| own - self.mean > 1.5 * (rival - self.mean))
    }

    /// The fallback did no better, so the task has become harder.
    pub(super) fn concede(&mut self) {
        self.conceded =
            self.recent.zip(self.rival).map(|(own, rival)| own.max(2.0 * rival - self.mean));
        self.stalled = 0;
    }

    pub(super) fn restart(&mut self) {
        (self.recent, self.stalled) = (None, 0);
    }
}

#[cfg(test)]
#[test]
fn a_cost_above_the_fallbacks_counts_against_plans_only_while_it_does_not_fall() {
    let longest = |offset: f64, paid: fn(f64) -> f64| {
        let mut results = Results::default();
        (0..50).for_each(|row| results.note_fallback(offset + 2.0 + f64::from(row).sin(), 20));
        let stalled = |row: i32| {
            results.pay(offset + paid(row.into()), false, 20);
            results.stalled
        };
        (0..100).map(stalled).max().unwrap()
    };
    for offset in [0.0, -50.0] {
        assert_eq!(longest(offset, |_| 2.0), 0);
        assert!(longest(offset, |row| 100.0 * (-row / 15.0).exp()) < 20);
        assert!(longest(offset, |_| 5.0) > 90 && longest(offset, |row| row) > 90);
    }
}
