//! Every relative link in the repository's Markdown leads to a file, and to a heading if it names one.

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};
use std::{
    collections::HashSet,
    fs,
    path::{Path, PathBuf},
};

/// Walks the directories, because a source archive has no git to ask.
fn markdown_files(dir: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(dir).unwrap().map(Result::unwrap) {
        let path = entry.path();
        let is_ours = !path.ends_with(".git") && !path.ends_with("target");
        if entry.file_type().unwrap().is_dir() && is_ours {
            files.extend(markdown_files(&path));
        } else if path.extension().is_some_and(|extension| extension == "md") {
            files.push(path);
        }
    }
    files.sort();
    files
}

/// As on GitHub: a heading in lower case, without punctuation, with hyphens for spaces, and with a
/// number if that is taken.
fn anchors(markdown: &str) -> HashSet<String> {
    let (mut anchors, mut text) = (HashSet::new(), String::new());
    for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::Text(part) | Event::Code(part) => text += &part,
            Event::End(TagEnd::Heading(_)) => {
                let mut plain = text.to_lowercase().replace(' ', "-");
                plain.retain(|c| c.is_alphanumeric() || "-_".contains(c));
                let (mut anchor, mut number) = (plain.clone(), 0);
                while !anchors.insert(anchor) {
                    number += 1;
                    anchor = format!("{plain}-{number}");
                }
            }
            _ => {}
        }
    }
    anchors
}

fn check(root: &Path, file: &Path, url: &str) -> Result<(), &'static str> {
    let (path, anchor) = url.split_once('#').unwrap_or((url, ""));
    let target = match path.strip_prefix('/') {
        Some(path) => root.join(path),
        None if path.is_empty() => file.into(),
        None => file.with_file_name(path),
    };
    let target = target.canonicalize().ok().filter(|target| target.starts_with(root));
    let target = target.ok_or("no such file")?;
    let has_anchor =
        || fs::read_to_string(target).is_ok_and(|text| anchors(&text).contains(anchor));
    if anchor.is_empty() || has_anchor() { Ok(()) } else { Err("no such heading") }
}

fn broken_links(root: &Path) -> Vec<String> {
    let root = root.canonicalize().unwrap();
    let files = markdown_files(&root);
    assert!(files.contains(&root.join("README.md")));
    let mut broken = Vec::new();
    for file in files {
        let markdown = fs::read_to_string(&file).unwrap();
        for (event, range) in Parser::new_ext(&markdown, Options::ENABLE_TABLES).into_offset_iter()
        {
            if let Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) = event
                && !dest_url.contains(':')
                && let Err(cause) = check(&root, &file, &dest_url)
            {
                let line = markdown[..range.start].matches('\n').count() + 1;
                let file = file.strip_prefix(&root).unwrap().display();
                broken.push(format!("{file}:{line}: {dest_url}: {cause}"));
            }
        }
    }
    broken
}

#[test]
fn every_link_in_the_repository_resolves() {
    let broken = broken_links(Path::new(env!("CARGO_MANIFEST_DIR")));
    assert!(broken.is_empty(), "\n{}", broken.join("\n"));
}

#[test]
fn a_missing_file_and_a_missing_heading_are_found() {
    let root = tempfile::tempdir().unwrap();
    fs::create_dir(root.path().join("docs")).unwrap();
    let readme = "# Top
[a](docs/a.md#1-sudos-run_as--more), [b](docs/a.md#twice-1), [c](#top), [d](https://example.net/#x)
[e](docs/b.md), ![f](a.png), [g](..)
[h](docs/a.md#twice-2), [i](docs/a.md#comment)";
    let page = "## 1. sudo's `run_as` & more\n## Twice\n## Twice\n```\n# comment\n```
| [a](../README.md#top) | [b](/README.md) | [c](#top) |\n|-|-|-|";
    fs::write(root.path().join("README.md"), readme).unwrap();
    fs::write(root.path().join("docs/a.md"), page).unwrap();
    assert_eq!(
        broken_links(root.path()),
        [
            "README.md:3: docs/b.md: no such file",
            "README.md:3: a.png: no such file",
            "README.md:3: ..: no such file",
            "README.md:4: docs/a.md#twice-2: no such heading",
            "README.md:4: docs/a.md#comment: no such heading",
            "docs/a.md:7: #top: no such heading",
        ]
    );
}
