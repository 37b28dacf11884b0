//! `routepilot init`.

use std::io::{self, IsTerminal};

use crate::tools::init;

pub fn run() -> anyhow::Result<()> {
    let draft = init::draft()?;
    super::print(&draft.to_string())?;
    // The file says the same, but whoever redirects it does not see that.
    if !io::stdout().is_terminal() {
        eprint!("{}", draft.advice());
    }
    Ok(())
}
