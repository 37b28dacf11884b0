//! Sites drawn at random from the ingredients.
//!
//! `ROUTEPILOT_SEEDS=100` draws that many, and `ROUTEPILOT_SEEDS=20..40` those of a range.
//!
//! The daemon is on the router's box in all of them. On another box it cannot see the router's rules, nor,
//! with the released set-up, its static and iBGP routes, so there it cannot make every site safe.

use std::ops::Range;
use std::sync::Mutex;
use std::time::Instant;

use anyhow::ensure;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use super::ingredients::{INGREDIENTS, Ingredient, ordinary};
use super::site::{Basis, Draft};
use crate::Outcome;

/// What every run of the tests can afford.
const USUAL_SEEDS: Range<u64> = 0..6;
/// A site mostly waits, but more than this would starve each other on two cores.
const SITES_AT_ONCE: usize = 3;
/// Gives a site about four ingredients: enough to clash, and few enough to tell which ones did.
const INGREDIENT_CHANCE: f64 = 0.35;

struct Recipe {
    basis: Basis,
    ingredients: Vec<&'static Ingredient>,
}

impl Recipe {
    fn draw(seed: u64) -> Self {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        // In turn, so that even a few seeds cover every way to steer.
        let mut basis = [Basis::BIRD, Basis::FRR, Basis::KERNEL][(seed % 3) as usize];
        if basis.router.is_some() {
            basis.released_set_up = random.random();
            basis.defaults = random.random();
        }
        let fitting = INGREDIENTS.iter().filter(|ingredient| (ingredient.fits)(basis));
        let ingredients = fitting.filter(|_| random.random_bool(INGREDIENT_CHANCE)).collect();
        Self { basis, ingredients }
    }

    fn describe(&self) -> String {
        let names: Vec<_> = self.ingredients.iter().map(|ingredient| ingredient.name).collect();
        format!("{:?} with {names:?}", self.basis)
    }

    fn check(&self) -> Outcome {
        let mut draft = Draft::new(self.basis)?;
        for ingredient in &self.ingredients {
            (ingredient.add)(&mut draft)?;
        }
        // A daemon that did nothing would do no harm either.
        ordinary(&mut draft)?;
        draft.start()?.check_no_harm()
    }
}

fn seeds() -> anyhow::Result<Range<u64>> {
    let Ok(text) = std::env::var("ROUTEPILOT_SEEDS") else { return Ok(USUAL_SEEDS) };
    let (start, end) = text.split_once("..").unwrap_or(("0", &text));
    let seeds = start.parse()?..end.parse()?;
    ensure!(!seeds.is_empty(), "ROUTEPILOT_SEEDS={text} names no seed");
    Ok(seeds)
}

/// Checks one site, and prints how it went.
fn passes(seed: u64) -> bool {
    let recipe = Recipe::draw(seed);
    let start = Instant::now();
    let outcome = recipe.check();
    let heading = format!("seed {seed}, {}, {:.0?}", recipe.describe(), start.elapsed());
    match &outcome {
        Ok(()) => println!("{heading}: ok"),
        Err(error) => println!("{heading}: FAILED: {error:#}"),
    }
    outcome.is_ok()
}

#[test]
fn hosts_that_could_talk_before_the_daemon_started_still_can_while_it_steers() -> Outcome {
    let waiting = Mutex::new(seeds()?);
    let next_seed = || waiting.lock().unwrap().next();
    let failed = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..SITES_AT_ONCE {
            scope.spawn(|| {
                while let Some(seed) = next_seed() {
                    if !passes(seed) {
                        failed.lock().unwrap().push(seed);
                    }
                }
            });
        }
    });
    let failed = failed.into_inner()?;
    ensure!(failed.is_empty(), "{} seeds failed: {failed:?}", failed.len());
    Ok(())
}
