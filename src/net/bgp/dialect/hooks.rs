//! What the printed filters for inbound steering need to know of each link.

use crate::config::{Community, Inbound, Link};
use crate::engine::inbound::signal::{self, KNOWN};

/// BIRD's names have at most 64 characters, of which `routepilot_export_` and a key take 27.
const LONGEST_NAME: usize = 37;

/// The piece of the filter that one provider's export policy must call.
pub struct Hook<'a> {
    pub link: &'a Link,
    /// The link's name in ASCII letters, digits and `_`. No other link has the same.
    pub name: String,
    pub key: u32,
    /// With their own key, if there are any.
    pub communities: Option<(u32, &'a [Community])>,
}

impl<'a> Hook<'a> {
    pub fn all(links: &'a [Link], inbound: &'a Inbound) -> Vec<Self> {
        let hook = |link: &'a Link| {
            let key = signal::link_key(link);
            let plain = identifier(link);
            let is_shared = links.iter().any(|other| other.name != link.name && identifier(other) == plain);
            let name = if is_shared && plain != link.name { format!("{plain}_{key:08x}") } else { plain };
            let communities = signal::communities_key(link, inbound).map(|key| (key, inbound.communities(link)));
            Self { link, name, key, communities }
        };
        links.iter().filter(|link| !link.is_vacant()).map(hook).collect()
    }

    pub fn bird_function(&self) -> String {
        format!("routepilot_export_{}", self.name)
    }

    pub fn frr_route_map(&self) -> String {
        format!("routepilot-export-{}", self.name)
    }

    /// The function and parameter of each community by which the router says that it has this hook.
    pub(super) fn tags(&self) -> impl Iterator<Item = (u32, u32)> {
        std::iter::once(self.key).chain(self.communities.map(|(key, _)| key)).map(|key| (KNOWN, key))
    }
}

fn identifier(link: &Link) -> String {
    link.name.chars().take(LONGEST_NAME).map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_link_gets_a_name_of_its_own_that_bird_accepts() {
        let long = "x".repeat(63);
        let names = ["a", "transit-a", "b_1", "b.1", "b-1", "münchen", &format!("{long}1"), &format!("{long}2")];
        let links = names.map(|name| Link { name: name.to_owned(), ..Link::default() });
        let inbound = Inbound::of(Vec::new());
        let mut functions: Vec<String> = Hook::all(&links, &inbound).iter().map(Hook::bird_function).collect();
        assert_eq!(functions[..3], ["routepilot_export_a", "routepilot_export_transit_a", "routepilot_export_b_1"]);
        let is_identifier = |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        assert!(functions.iter().all(|name| name.len() <= 64 && is_identifier(name)), "{functions:?}");
        functions.sort();
        functions.dedup();
        assert_eq!(functions.len(), links.len());
    }

    #[test]
    fn a_links_key_is_the_one_that_routers_already_hold() {
        assert_eq!(signal::key_of("a"), 0xe40c_292c);
    }
}
