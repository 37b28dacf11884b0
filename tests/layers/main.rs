//! Holds `src/` to its layers: imports point down, siblings form no cycle, and `engine` does no I/O.
//!
//! The source is parsed, not compiled. So the rules see every path that is written, also inside a
//! macro, but not the type on which a method is called. Code under `#[cfg(test)]` is exempt.

mod cycles;
mod mentions;
mod order;
mod planted;
mod purity;
mod resolve;
mod tree;

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;
use std::sync::LazyLock;

use resolve::Dependency;
use tree::Tree;

/// One place that breaks a rule.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Fault {
    file: String,
    line: usize,
    rule: String,
}

impl Fault {
    fn at(dependency: &Dependency, rule: String) -> Self {
        Self { file: dependency.file.clone(), line: dependency.line, rule }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}: {}", self.file, self.line, self.rule)
    }
}

type Rule = fn(&[Dependency]) -> Vec<Fault>;

/// A line for each place where `tree` breaks `rule`.
fn faults(tree: &Tree, rule: Rule) -> Vec<String> {
    let mut faults = rule(&resolve::dependencies(tree));
    faults.sort();
    // Each use of an imported name would only repeat what its import says.
    let mut seen = BTreeSet::new();
    faults.retain(|fault| seen.insert((fault.file.clone(), fault.rule.clone())));
    faults.iter().map(Fault::to_string).collect()
}

static SOURCE: LazyLock<Tree> = LazyLock::new(|| {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    Tree::parse(&|file| std::fs::read_to_string(package.join(file)).ok())
});

fn assert_kept(rule: Rule) {
    let faults = faults(&SOURCE, rule);
    assert!(faults.is_empty(), "\n{}\n", faults.join("\n"));
}

#[test]
fn a_layer_imports_only_from_those_below_it() {
    assert_kept(order::check);
}

#[test]
fn sibling_modules_form_no_cycle() {
    assert_kept(cycles::check);
}

#[test]
fn the_engine_does_no_io() {
    assert_kept(purity::check);
}

/// After a rename, a rule would otherwise go on guarding a name that nothing has.
#[test]
fn the_rules_name_only_what_exists() {
    let layers = order::LAYERS.concat().into_iter().map(|layer| format!("crate::{layer}"));
    let forbidden = purity::forbidden().map(|(path, _)| path.to_owned()).filter(|path| path.starts_with("crate::"));
    let missing: Vec<String> = layers.chain(forbidden).filter(|path| !SOURCE.defines(path)).collect();
    assert!(missing.is_empty(), "the rules name {missing:?}, which src/ does not define");
}
