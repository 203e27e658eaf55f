//! The links between pages.

use std::path::{Path, PathBuf};

use super::pages;
use crate::support::repository;

/// The page without its blocks of code.
fn prose(page: &Path) -> String {
    let text = std::fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// The file and the anchor of each link that stays in the repository.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let prose = prose(page);
    let targets = prose.split("](").skip(1);
    let targets = targets.filter_map(|rest| Some(rest.split_once(')')?.0));
    let resolve = |target: &str| match target.split_once('#').unwrap_or((target, "")) {
        ("", anchor) => (page.to_owned(), anchor.to_owned()),
        (file, anchor) => (page.with_file_name(file), anchor.to_owned()),
    };
    let local = targets.filter(|target| !target.contains("://"));
    local.map(resolve).collect()
}

/// As GitHub makes anchors of headings.
fn has_anchor(page: &Path, anchor: &str) -> bool {
    let prose = prose(page);
    let mut headings = prose.lines().filter(|line| line.starts_with('#'));
    headings.any(|heading| {
        let mut text = heading.trim_start_matches(['#', ' ']).to_lowercase();
        text.retain(|c| c.is_alphanumeric() || " -_".contains(c));
        text.replace(' ', "-") == anchor
    })
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let mut broken = Vec::new();
    for page in pages() {
        for (file, anchor) in links(&repository(&page)) {
            if !file.exists() || (!anchor.is_empty() && !has_anchor(&file, &anchor)) {
                broken.push(format!("{page}: {}#{anchor}", file.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}

#[test]
fn the_index_lists_every_page() {
    const INDEX: &str = "docs/README.md";
    let listed = links(&repository(INDEX));
    let is_listed = |page: &str| listed.iter().any(|(file, _)| *file == repository(page));
    let mut missing = pages();
    missing.retain(|page| page.starts_with("docs/") && page != INDEX && !is_listed(page));
    assert!(missing.is_empty(), "{missing:?}");
}
