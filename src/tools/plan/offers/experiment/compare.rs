//! How two fronts for one request compare (Jacquet, section 5.4.4.1), summed over requests.

use serde::{Serialize, Serializer};

use crate::tools::plan::offers::request::Totals;

/// One of `ours` dominates all of `theirs`.
fn wins(ours: &[Totals], theirs: &[Totals]) -> bool {
    ours.iter().any(|our| theirs.iter().all(|their| our.dominates(their)))
}

/// Zitzler's metric C(theirs, ours): the share of `ours` that one of `theirs` dominates.
fn dominated_share(ours: &[Totals], theirs: &[Totals]) -> f64 {
    ours.iter().filter(|our| theirs.iter().any(|their| their.dominates(our))).count() as f64 / ours.len() as f64
}

/// The thesis's generational distance G(ours, theirs): the mean distance from each of `ours` to the nearest
/// of `theirs`, counted as negative where that one dominates it.
fn generational_distance(ours: &[Totals], theirs: &[Totals]) -> f64 {
    let signed = |our: &Totals| {
        let apart =
            |their: &Totals| (our.delay.number() - their.delay.number()).hypot(our.cost.number() - their.cost.number());
        let nearest = theirs.iter().min_by(|a, b| apart(a).total_cmp(&apart(b)));
        nearest.map_or(0.0, |their| if their.dominates(our) { -apart(their) } else { apart(their) })
    };
    ours.iter().map(signed).sum::<f64>() / ours.len() as f64
}

#[derive(Clone, Copy, Default)]
pub struct Mean {
    sum: f64,
    count: u32,
}

impl Mean {
    pub fn add(&mut self, value: f64) {
        (self.sum, self.count) = (self.sum + value, self.count + 1);
    }

    pub fn value(self) -> Option<f64> {
        (self.count > 0).then(|| self.sum / f64::from(self.count))
    }
}

impl Serialize for Mean {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.value().serialize(serializer)
    }
}

/// Each request counts once: as unsatisfied, as neutral, or among one side's `wins` or `alone`.
#[derive(Serialize)]
pub struct Comparison {
    pub sides: [Side; 2],
    pub neutral: u32,
    pub unsatisfied: u32,
}

#[derive(Default, Serialize)]
pub struct Side {
    pub search: String,
    pub wins: u32,
    /// Only this search found a path.
    pub alone: u32,
    /// The rest are over the neutral requests. First the share of this side's paths that are dominated.
    pub zitzler: Mean,
    pub none_dominated: u32,
    pub all_dominated: u32,
    pub generational_distance: Mean,
    pub negative_distances: u32,
    pub lowest_distance: Option<f64>,
}

impl Comparison {
    pub fn new(searches: [String; 2]) -> Self {
        Self { sides: searches.map(|search| Side { search, ..Side::default() }), neutral: 0, unsatisfied: 0 }
    }

    pub fn add(&mut self, first: &[Totals], second: &[Totals]) {
        match (first, second) {
            ([], []) => self.unsatisfied += 1,
            (_, []) => self.sides[0].alone += 1,
            ([], _) => self.sides[1].alone += 1,
            _ if wins(first, second) => self.sides[0].wins += 1,
            _ if wins(second, first) => self.sides[1].wins += 1,
            _ => {
                self.neutral += 1;
                self.sides[0].add_neutral(first, second);
                self.sides[1].add_neutral(second, first);
            }
        }
    }
}

impl Side {
    fn add_neutral(&mut self, ours: &[Totals], theirs: &[Totals]) {
        let (share, distance) = (dominated_share(ours, theirs), generational_distance(ours, theirs));
        self.zitzler.add(share);
        self.none_dominated += u32::from(share == 0.0);
        self.all_dominated += u32::from(share == 1.0);
        self.generational_distance.add(distance);
        self.negative_distances += u32::from(distance < 0.0);
        self.lowest_distance = Some(self.lowest_distance.map_or(distance, |lowest| lowest.min(distance)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tools::plan::offers::amounts::{Cost, Delay};

    fn front(points: &[(f64, f64)]) -> Vec<Totals> {
        points
            .iter()
            .map(|&(delay, cost)| Totals { delay: Delay::new(delay), cost: Cost::new(cost), ..Totals::NOTHING })
            .collect()
    }

    fn compare(first: &[(f64, f64)], second: &[(f64, f64)]) -> Comparison {
        let mut comparison = Comparison::new(["first".into(), "second".into()]);
        comparison.add(&front(first), &front(second));
        comparison
    }

    #[test]
    fn a_win_takes_one_path_that_dominates_all_of_the_others() {
        let won = compare(&[(5.0, 9.0), (9.0, 5.0)], &[(1.0, 20.0), (5.0, 5.0)]);
        assert_eq!((won.sides[0].wins, won.sides[1].wins, won.neutral), (0, 1, 0));
        let each_by_another = compare(&[(5.0, 9.0), (9.0, 5.0)], &[(4.0, 8.0), (8.0, 4.0)]);
        assert_eq!((each_by_another.neutral, each_by_another.sides[0].all_dominated), (1, 1));
        let same = compare(&[(5.0, 5.0)], &[(5.0, 5.0)]);
        assert_eq!((same.neutral, same.sides[0].none_dominated, same.sides[1].none_dominated), (1, 1, 1));
    }

    #[test]
    fn a_request_without_paths_is_no_win() {
        let one = compare(&[], &[(1.0, 1.0)]);
        assert_eq!((one.sides[1].alone, one.sides[1].wins, one.sides[0].alone, one.unsatisfied), (1, 0, 0, 0));
        assert_eq!(compare(&[], &[]).unsatisfied, 1);
    }

    #[test]
    fn distance_is_negative_from_a_dominated_path() {
        // (13, 24) is 5 behind (10, 20), and the other point is shared.
        let [behind, ahead] = compare(&[(13.0, 24.0), (40.0, 1.0)], &[(10.0, 20.0), (40.0, 1.0)]).sides;
        assert_eq!((behind.zitzler.value(), behind.generational_distance.value()), (Some(0.5), Some(-2.5)));
        assert_eq!((ahead.zitzler.value(), ahead.generational_distance.value()), (Some(0.0), Some(2.5)));
        assert_eq!((behind.negative_distances, ahead.negative_distances), (1, 0));
    }
}
