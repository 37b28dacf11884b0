//! From paths as they are written to what they stand for.

use crate::tree::{Segments, Tree};

/// One module's use of something, at one line.
pub struct Dependency {
    pub from: Segments,
    /// Starts with `crate`, or with the name of another crate.
    pub to: Segments,
    pub file: String,
    pub line: usize,
}

/// A re-exported name gives a dependency on the module that defines it, and on the one it was taken from.
pub fn dependencies(tree: &Tree) -> Vec<Dependency> {
    let mut all = Vec::new();
    for (from, module) in &tree.modules {
        for mention in &module.mentions.paths {
            let mut resolver = Resolver { tree, pending: Vec::new() };
            let Some(target) = resolver.resolve(from, &mention.path) else { continue };
            let is_lone_name = mention.may_be_variable && mention.path.len() == 1;
            // A variable may share its name with a module or a crate, and neither can stand alone in code.
            if is_lone_name && (target.len() == 1 || tree.modules.contains_key(&target)) {
                continue;
            }
            let exporter = resolver.resolve(from, &mention.path[..mention.path.len() - 1]);
            let exporter = exporter.filter(|path| tree.modules.contains_key(path) && !target.starts_with(path));
            for to in [Some(target), exporter].into_iter().flatten() {
                all.push(Dependency { from: from.clone(), to, file: module.file.clone(), line: mention.line });
            }
        }
    }
    all
}

struct Resolver<'a> {
    tree: &'a Tree,
    /// The names being looked up, each after its module, because imports may lead in a circle.
    pending: Vec<Segments>,
}

impl Resolver<'_> {
    /// `None` for an empty path. A first name that `module` does not know is taken for another crate's.
    fn resolve(&mut self, module: &[String], path: &[String]) -> Option<Segments> {
        let (first, rest) = path.split_first()?;
        let mut target = match first.as_str() {
            "crate" => vec![first.clone()],
            "self" => module.to_vec(),
            "super" => module[..module.len() - 1].to_vec(),
            _ => self.look_up(module, first).unwrap_or_else(|| vec![first.clone()]),
        };
        for name in rest {
            if name == "super" {
                target.pop();
            } else if let Some(found) = self.look_up(&target, name) {
                target = found;
            } else {
                target.push(name.clone());
            }
        }
        Some(target)
    }

    /// What `name` stands for in `module`, if that is a module of ours and has the name in scope.
    fn look_up(&mut self, module: &[String], name: &str) -> Option<Segments> {
        let mentions = &self.tree.modules.get(module)?.mentions;
        let own = [module, &[name.to_owned()]].concat();
        if self.tree.modules.contains_key(&own) || mentions.defined.contains(name) {
            return Some(own);
        }
        if self.pending.contains(&own) {
            return None;
        }
        self.pending.push(own);
        let found = match mentions.imports.get(name) {
            Some(path) => self.resolve(module, path),
            None => mentions.globs.iter().find_map(|glob| {
                let source = self.resolve(module, glob)?;
                self.look_up(&source, name)
            }),
        };
        self.pending.pop();
        found
    }
}
