//! A draft as a TOML file. Text from the box reaches it only as a quoted string or a one-line comment.

use std::fmt::{self, Display, Formatter};

use super::draft::{Draft, Link, Session};
use crate::base::units::Family;
use crate::config::DEFAULT_PATH;

const WHAT_TO_FOLLOW: &str = "
# Read the headers of the links' traffic, to learn where it goes and how it fares. No payload is read.
[passive]

# Measure and steer the prefixes that take the most traffic.
[discovery]

# A prefix to follow whatever its traffic, with hosts in it that answer. Copy these lines for each one.
# [[destination]]
# prefix = \"198.18.1.0/24\"
# targets = [\"198.18.1.1\"]
";

impl Draft {
    /// What was guessed, and what to do next.
    pub fn advice(&self) -> String {
        let mut text = "Check these guesses:\n".to_owned();
        for note in self.notes() {
            text += &format!("- {}\n", one_line(note));
        }
        let mut steps = vec![format!("Save the file as {DEFAULT_PATH}, and run `routepilot check`.")];
        if let Some(session) = &self.session {
            let software = session.software.name();
            let dialect = software.to_lowercase();
            steps.push(format!("Give {software} what `routepilot router-config {dialect}` prints."));
        }
        steps.push("Run `routepilot doctor`, then `systemctl enable --now routepilot`.".to_owned());
        steps.push("Watch `routepilot status`. When you agree with it, change `mode` to \"enforce\".".to_owned());
        text += "\nWhat to do next:\n";
        for (number, step) in (1..).zip(steps) {
            text += &format!("{number}. {step}\n");
        }
        text
    }
}

impl Display for Draft {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "# Written by `routepilot init`. `man routepilot.toml` describes every key.\n#")?;
        for line in self.advice().lines() {
            writeln!(f, "{}", format!("# {line}").trim_end())?;
        }
        writeln!(f, "\n# Measure, and log what would move. Change nothing.\nmode = \"observe\"\n")?;
        match &self.session {
            Some(session) => write!(f, "{session}")?,
            None => writeln!(
                f,
                "# With no BGP router, a destination is steered by a kernel route.\n[kernel]\nsteer = true"
            )?,
        }
        for link in &self.links {
            write!(f, "\n{link}")?;
        }
        f.write_str(WHAT_TO_FOLLOW)
    }
}

impl Display for Session {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { software, asn, router_id, router_address, local_address } = self;
        writeln!(f, "[bgp]\nasn = {asn}")?;
        writeln!(f, "# routepilot's own BGP identifier.\nrouter-id = \"{router_id}\"\n")?;
        writeln!(f, "# The {} on this box.\n[[bgp.router]]", software.name())?;
        writeln!(f, "address = \"{router_address}\"\nlocal-address = \"{local_address}\"")
    }
}

impl Display for Link {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "# Found: {}.\n[[link]]", one_line(&self.origin))?;
        write_key(f, "name", &[&self.name])?;
        write_key(f, "interface", &[&self.interface])?;
        if self.has_auto_gateway {
            write_key(f, "gateway", &["auto"])?;
        }
        write_key(f, "gateway", &self.gateways)?;
        write_key(f, "next-hop", &self.next_hops)?;
        if !self.exchange.is_empty() {
            writeln!(f, "exchange = {}", list(&self.exchange))?;
        }
        let is_implied = |family| self.families[family] == (self.has_auto_gateway || self.names(family));
        if !Family::BOTH.into_iter().all(is_implied) {
            let carried = Family::BOTH.into_iter().filter(|family| self.families[*family]);
            let names: Vec<String> = carried.map(|family| family.to_string().to_lowercase()).collect();
            writeln!(f, "families = {}", list(&names))?;
        }
        write_key(f, "source", &self.sources)
    }
}

/// Nothing for no value, a string for one, and a list for several.
fn write_key(f: &mut Formatter<'_>, key: &str, values: &[impl Display]) -> fmt::Result {
    match values {
        [] => Ok(()),
        [only] => writeln!(f, "{key} = {}", toml::Value::from(only.to_string())),
        several => writeln!(f, "{key} = {}", list(several)),
    }
}

fn list(values: &[impl Display]) -> toml::Value {
    values.iter().map(ToString::to_string).collect::<Vec<_>>().into()
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}
