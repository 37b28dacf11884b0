//! What one module's source defines, imports and names, as written.

use std::collections::{BTreeMap, BTreeSet};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::visit::{self, Visit};
use syn::{Attribute, Expr, ImplItem, Item, Meta, Token, TraitItem, Type, UseTree};

use crate::tree::Segments;

pub struct Mention {
    /// That of a glob import ends in `*`.
    pub path: Segments,
    pub line: usize,
    /// In code, a lone name may be a variable. In an import or a macro's call it cannot.
    pub may_be_variable: bool,
}

/// An import inside a function counts for its whole module.
#[derive(Default)]
pub struct Mentions {
    /// Items by name, and associated functions as `Type::function`.
    pub defined: BTreeSet<String>,
    /// By the name that each brings into scope.
    pub imports: BTreeMap<String, Segments>,
    pub globs: Vec<Segments>,
    pub paths: Vec<Mention>,
}

pub fn is_test_only(attributes: &[Attribute]) -> bool {
    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.filter_map(|attribute| attribute.parse_args().ok()).any(|condition| needs_test(&condition))
}

fn needs_test(condition: &Meta) -> bool {
    match condition {
        Meta::List(list) if list.path.is_ident("all") => {
            let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
            parts.is_ok_and(|parts| parts.iter().any(needs_test))
        }
        _ => condition.path().is_ident("test"),
    }
}

fn name_and_attributes(item: &Item) -> (Option<&syn::Ident>, &[Attribute]) {
    match item {
        Item::Const(item) => (Some(&item.ident), &item.attrs),
        Item::Enum(item) => (Some(&item.ident), &item.attrs),
        Item::Fn(item) => (Some(&item.sig.ident), &item.attrs),
        Item::Static(item) => (Some(&item.ident), &item.attrs),
        Item::Struct(item) => (Some(&item.ident), &item.attrs),
        Item::Trait(item) => (Some(&item.ident), &item.attrs),
        Item::Type(item) => (Some(&item.ident), &item.attrs),
        Item::Union(item) => (Some(&item.ident), &item.attrs),
        Item::Macro(item) => (item.ident.as_ref(), &item.attrs),
        Item::Impl(item) => (None, &item.attrs),
        Item::Mod(item) => (None, &item.attrs),
        Item::Use(item) => (None, &item.attrs),
        _ => (None, &[]),
    }
}

fn segments(path: &syn::Path) -> Segments {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect()
}

fn extended(path: &[String], name: impl ToString) -> Segments {
    [path, &[name.to_string()]].concat()
}

fn is_punct(token: &TokenTree, mark: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == mark)
}

/// What follows a leading `::`.
fn after_separator(tokens: &[TokenTree]) -> Option<(&TokenTree, &[TokenTree])> {
    match tokens {
        [first, second, next, rest @ ..] if is_punct(first, ':') && is_punct(second, ':') => Some((next, rest)),
        _ => None,
    }
}

impl Mentions {
    fn add(&mut self, path: Segments, place: &impl Spanned, may_be_variable: bool) {
        self.paths.push(Mention { path, line: place.span().start().line, may_be_variable });
    }

    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        match tree {
            UseTree::Path(path) => self.add_use(&extended(prefix, &path.ident), &path.tree),
            UseTree::Name(name) => self.add_import(prefix, &name.ident, None),
            UseTree::Rename(rename) => self.add_import(prefix, &rename.ident, Some(&rename.rename)),
            UseTree::Glob(glob) => {
                self.globs.push(prefix.to_vec());
                self.add(extended(prefix, "*"), glob, false);
            }
            UseTree::Group(group) => {
                for item in &group.items {
                    self.add_use(prefix, item);
                }
            }
        }
    }

    fn add_import(&mut self, prefix: &[String], last: &syn::Ident, alias: Option<&syn::Ident>) {
        let path = if last == "self" { prefix.to_vec() } else { extended(prefix, last) };
        let name = alias.map(ToString::to_string).or_else(|| path.last().cloned());
        self.imports.insert(name.expect("an import has a name"), path.clone());
        self.add(path, last, false);
    }

    /// A macro's arguments have no grammar, so every `a::b::c` in them is taken for a path.
    /// `prefix` is what stands before the braces of `a::{b, c}`.
    fn add_tokens(&mut self, prefix: &[String], tokens: TokenStream) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        while let Some((token, after)) = rest.split_first() {
            rest = after;
            match token {
                TokenTree::Group(group) => self.add_tokens(&[], group.stream()),
                TokenTree::Ident(first) => {
                    let mut path = extended(prefix, first);
                    while let Some((next, after)) = after_separator(rest) {
                        rest = after;
                        match next {
                            TokenTree::Ident(name) => path.push(name.to_string()),
                            TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
                                self.add_tokens(&path, group.stream());
                            }
                            _ => break,
                        }
                    }
                    let is_macro = matches!(rest, [bang, TokenTree::Group(_), ..] if is_punct(bang, '!'));
                    self.add(path, first, !is_macro);
                }
                _ => {}
            }
        }
    }
}

impl Visit<'_> for Mentions {
    fn visit_item(&mut self, item: &Item) {
        let (name, attributes) = name_and_attributes(item);
        if !is_test_only(attributes) {
            self.defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add_use(&[], &item.tree);
    }

    fn visit_item_extern_crate(&mut self, item: &syn::ItemExternCrate) {
        self.add_import(&[], &item.ident, item.rename.as_ref().map(|(_, alias)| alias));
    }

    fn visit_item_impl(&mut self, block: &syn::ItemImpl) {
        if let Type::Path(owner) = &*block.self_ty {
            let owner = segments(&owner.path).join("::");
            for item in &block.items {
                if let ImplItem::Fn(function) = item {
                    self.defined.insert(format!("{owner}::{}", function.sig.ident));
                }
            }
        }
        visit::visit_item_impl(self, block);
    }

    fn visit_impl_item(&mut self, item: &ImplItem) {
        match item {
            ImplItem::Fn(function) if is_test_only(&function.attrs) => {}
            ImplItem::Const(constant) if is_test_only(&constant.attrs) => {}
            _ => visit::visit_impl_item(self, item),
        }
    }

    fn visit_trait_item(&mut self, item: &TraitItem) {
        if !matches!(item, TraitItem::Fn(function) if is_test_only(&function.attrs)) {
            visit::visit_trait_item(self, item);
        }
    }

    fn visit_field(&mut self, field: &syn::Field) {
        if !is_test_only(&field.attrs) {
            visit::visit_field(self, field);
        }
    }

    fn visit_expr(&mut self, expression: &Expr) {
        // `<Type>::function` is `Type::function`.
        if let Expr::Path(syn::ExprPath { qself: Some(qualified), path, .. }) = expression
            && let Type::Path(owner) = &*qualified.ty
            && qualified.position == 0
        {
            self.add([segments(&owner.path), segments(path)].concat(), &path.segments[0].ident, false);
        }
        visit::visit_expr(self, expression);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.add(segments(path), &path.segments[0].ident, true);
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.add(segments(&call.path), &call.bang_token, false);
        self.add_tokens(&[], call.tokens.clone());
    }

    /// The arguments of an attribute, such as clap's `value_parser = a::b`.
    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.visit_path(&list.path);
        self.add_tokens(&[], list.tokens.clone());
    }

    /// `pub(in path)` uses nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}
