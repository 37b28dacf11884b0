//! The manual, and the man pages and completions that the package ships.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

fn routepilot(arguments: &[&str]) -> String {
    let output = Command::new(env!("CARGO_BIN_EXE_routepilot")).args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn commands() -> Vec<String> {
    let help = routepilot(&["--help"]);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = listed.map_while(|line| line.split_whitespace().next()).filter(|c| *c != "help").collect();
    assert!(commands.contains(&"doctor"), "{help}");
    commands.into_iter().map(str::to_owned).collect()
}

#[test]
fn every_command_has_a_page_and_completions_and_every_setting_is_in_the_manual() {
    let share = tempfile::tempdir().unwrap();
    routepilot(&["manuals", share.path().to_str().unwrap()]);
    let read = |file: &str| fs::read_to_string(share.path().join(file)).expect(file).replace("\\-", "-");

    for command in commands() {
        assert!(read("man/man8/routepilot.8").contains(&format!("routepilot-{command}(8)")));
        assert!(read(&format!("man/man8/routepilot-{command}.8")).contains("--config"));
        assert!(read("bash-completion/completions/routepilot").contains(&command));
    }
    let settings = read("man/man5/routepilot.toml.5");
    assert!(include_str!("../config/routepilot.toml").lines().all(|line| settings.contains(line)));
}

#[test]
fn every_command_has_a_row_in_the_reference() {
    let reference = fs::read_to_string(Path::new(ROOT).join("docs/reference/commands.md")).unwrap();
    let first_cells = reference.lines().filter_map(|line| line.strip_prefix("| `"));
    let listed: Vec<_> = first_cells.filter_map(|cell| cell.split([' ', '`']).next()).collect();
    for command in commands() {
        assert!(listed.contains(&command.as_str()), "the reference lacks `{command}`");
    }
}

fn pages_under(folder: &Path) -> Vec<PathBuf> {
    let mut pages = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            pages.extend(pages_under(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            pages.push(path);
        }
    }
    pages
}

/// Where the page's links and images lead, less those to other sites.
fn links(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let target = |event| match event {
        Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => Some(dest_url.to_string()),
        _ => None,
    };
    Parser::new_ext(&text, Options::ENABLE_TABLES).filter_map(target).filter(|url| !url.contains("://")).collect()
}

/// As GitHub makes them from the page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let text = fs::read_to_string(page).unwrap();
    let mut anchors: Vec<String> = Vec::new();
    let mut title = String::new();
    for event in Parser::new_ext(&text, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Heading { .. }) => title.clear(),
            Event::Text(words) | Event::Code(words) => title.push_str(&words),
            Event::End(TagEnd::Heading(_)) => {
                let is_dropped = |c: char| !c.is_alphanumeric() && !"-_ ".contains(c);
                let plain = title.to_lowercase().replace(is_dropped, "").replace(' ', "-");
                let numbered = (1..).map(|number| format!("{plain}-{number}"));
                let free = [plain.clone()].into_iter().chain(numbered).find(|anchor| !anchors.contains(anchor));
                anchors.extend(free);
            }
            _ => {}
        }
    }
    anchors
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let target = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
    target.exists() && (anchor.is_empty() || anchors(&target).iter().any(|known| known == anchor))
}

#[test]
fn every_relative_link_leads_to_a_file_and_a_heading() {
    let root = Path::new(ROOT);
    let mut pages = pages_under(&root.join("docs"));
    pages.extend(["README.md", "CONTRIBUTING.md", "CHANGELOG.md", "fuzz/README.md"].map(|name| root.join(name)));
    let mut broken = Vec::new();
    for page in &pages {
        let dead_ends = links(page).into_iter().filter(|link| !leads_somewhere(page, link));
        broken.extend(dead_ends.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    let index = Path::new(ROOT).join("docs/README.md");
    let listed: Vec<_> = links(&index).into_iter().map(|link| index.with_file_name(link)).collect();
    let mut pages = pages_under(index.parent().unwrap());
    pages.retain(|page| *page != index && !listed.contains(page));
    assert!(pages.is_empty(), "the index lacks {pages:#?}");
}
