//! From costs to the attribute of an override (Fonte, eq. 3.12 and 3.13).

use std::ops::RangeInclusive;

fn span(range: &RangeInclusive<u32>) -> f64 {
    f64::from(range.end() - range.start())
}

/// `part / whole`, where a path without figures has an infinite cost.
fn ratio(part: f64, whole: f64) -> f64 {
    if part == whole { 1.0 } else { part / whole }
}

/// The LOCAL_PREF of the chosen path: strictly above what any other would get, range permitting.
pub fn local_pref(chosen: f64, others: &[f64], range: &RangeInclusive<u32>) -> u32 {
    let worst = others.iter().copied().fold(chosen, f64::max);
    let mapped = |cost| range.start() + (span(range) * (1.0 - ratio(cost, worst))).floor() as u32;
    others.iter().map(|cost| mapped(*cost).saturating_add(1)).fold(mapped(chosen), u32::max).min(*range.end())
}

/// The MED of the chosen path: strictly below what any other would get, range permitting.
pub fn med(chosen: f64, others: &[f64], range: &RangeInclusive<u32>) -> u32 {
    let best = others.iter().copied().fold(chosen, f64::min);
    others
        .iter()
        .map(|cost| mapped_med(*cost, best, range).saturating_sub(1))
        .fold(mapped_med(chosen, best, range), u32::min)
        .max(*range.start())
}

fn mapped_med(cost: f64, best: f64, range: &RangeInclusive<u32>) -> u32 {
    range.end() - (span(range) * ratio(best, cost)).round() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_thesis_example_gives_its_local_prefs() {
        let range = 90..=99;
        assert_eq!(local_pref(1.7, &[2.6, 1.9], &range), 93);
        assert_eq!(local_pref(1.9, &[2.6], &range), 92);
        assert_eq!(local_pref(2.6, &[], &range), 90);
    }

    #[test]
    fn the_thesis_example_gives_its_meds() {
        assert_eq!([2.6, 1.7, 1.9].map(|cost| mapped_med(cost, 1.7, &(90..=99))), [93, 90, 91]);
        assert_eq!(med(1.7, &[2.6, 1.9], &(90..=99)), 90);
    }

    #[test]
    fn the_chosen_path_is_strictly_highest_when_flooring_ties_or_it_costs_more() {
        assert_eq!(local_pref(99.9, &[100.0], &(200..=299)), 201);
        assert_eq!(local_pref(100.0, &[50.0], &(200..=299)), 250);
    }

    #[test]
    fn paths_without_figures_stay_within_the_range() {
        let (unknown, range) = (f64::INFINITY, 200..=299);
        assert_eq!(local_pref(30.0, &[unknown], &range), 299);
        assert_eq!(local_pref(unknown, &[unknown], &range), 201);
        assert_eq!(local_pref(unknown, &[30.0], &range), 299);
        assert_eq!(med(unknown, &[30.0], &range), 200);
        assert_eq!(local_pref(1.0, &[unknown], &(0..=u32::MAX)), u32::MAX);
    }
}
