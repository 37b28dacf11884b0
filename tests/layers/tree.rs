//! The library's modules, found by following `mod` from `src/lib.rs`.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use syn::visit::Visit;
use syn::{Expr, ExprLit, Item, ItemMod, Lit};

use crate::mentions::{Mentions, is_test_only};

/// The parts of a path such as `crate::base::units`.
pub type Segments = Vec<String>;

/// The text of a file, by its path within the package.
type Files<'a> = &'a dyn Fn(&Path) -> Option<String>;

pub struct Module {
    pub file: String,
    pub mentions: Mentions,
}

pub struct Tree {
    pub modules: BTreeMap<Segments, Module>,
}

impl Tree {
    pub fn parse(files: Files<'_>) -> Self {
        let mut tree = Self { modules: BTreeMap::new() };
        tree.add_file(files, vec!["crate".to_owned()], Path::new("src/lib.rs"), Path::new("src"));
        tree
    }

    /// Whether `path` is a module, an item, or a function in an `impl` of the same module as its type.
    pub fn defines(&self, path: &str) -> bool {
        self.modules.iter().any(|(segments, module)| {
            let name = segments.join("::");
            let item = path.strip_prefix(&format!("{name}::"));
            name == path || item.is_some_and(|item| module.mentions.defined.contains(item))
        })
    }

    /// `folder` holds the files of the module's children.
    fn add_file(&mut self, files: Files<'_>, path: Segments, file: &Path, folder: &Path) {
        let text = files(file).unwrap_or_else(|| panic!("cannot read {}", file.display()));
        let syntax = syn::parse_file(&text)
            .unwrap_or_else(|error| panic!("{}:{}: {error}", file.display(), error.span().start().line));
        let items = if is_test_only(&syntax.attrs) { Vec::new() } else { syntax.items };
        self.add_items(files, path, file, folder, &items);
    }

    fn add_items(&mut self, files: Files<'_>, path: Segments, file: &Path, folder: &Path, items: &[Item]) {
        let mut mentions = Mentions::default();
        for item in items {
            match item {
                Item::Mod(child) if is_test_only(&child.attrs) => {}
                Item::Mod(child) => self.add_child(files, &path, file, folder, child),
                _ => mentions.visit_item(item),
            }
        }
        self.modules.insert(path, Module { file: file.display().to_string(), mentions });
    }

    fn add_child(&mut self, files: Files<'_>, parent: &[String], file: &Path, folder: &Path, child: &ItemMod) {
        let name = child.ident.to_string();
        let folder = folder.join(&name);
        let path = [parent, &[name]].concat();
        if let Some((_, items)) = &child.content {
            return self.add_items(files, path, file, &folder, items);
        }
        let single_file = folder.with_extension("rs");
        let child_file = match path_attribute(child) {
            Some(relative) => file.with_file_name(relative),
            None if files(&single_file).is_some() => single_file,
            None => folder.join("mod.rs"),
        };
        self.add_file(files, path, &child_file, &folder);
    }
}

fn path_attribute(module: &ItemMod) -> Option<PathBuf> {
    let attribute = module.attrs.iter().find(|attribute| attribute.path().is_ident("path"))?;
    match &attribute.meta.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) => Some(path.value().into()),
        _ => None,
    }
}
