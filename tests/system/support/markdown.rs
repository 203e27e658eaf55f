//! The commands that a page prints.

use super::repository;

/// The languages of the blocks that hold no commands.
const DATA: [&str; 5] = ["csv", "json", "text", "toml", "yaml"];

/// A command, and in a `console` block the lines below it.
#[derive(Debug)]
pub(crate) struct Example {
    pub(crate) command: String,
    pub(crate) shown: String,
}

impl Example {
    pub(crate) fn sets_a_variable(&self) -> bool {
        self.command.starts_with("export ") || self.command.contains("=(")
    }
}

impl AsRef<str> for Example {
    fn as_ref(&self) -> &str {
        &self.command
    }
}

#[derive(Debug)]
pub(crate) struct Block {
    pub(crate) heading: String,
    pub(crate) examples: Vec<Example>,
}

/// The blocks of commands in the page at `path`. One in SQL is a single command.
pub(crate) fn blocks(path: &str) -> Vec<Block> {
    let page = std::fs::read_to_string(repository(path)).unwrap();
    let (mut lines, mut heading, mut blocks) = (page.lines(), "", Vec::new());
    while let Some(line) = lines.next() {
        if line.starts_with('#') {
            heading = line.trim_start_matches(['#', ' ']);
        } else if let Some(language) = line.trim().strip_prefix("```") {
            let body: Vec<_> = lines.by_ref().take_while(|l| l.trim() != "```").collect();
            if !DATA.contains(&language) {
                blocks.push(Block {
                    heading: heading.to_owned(),
                    examples: examples(language, &body),
                });
            }
        }
    }
    blocks
}

fn examples(language: &str, lines: &[&str]) -> Vec<Example> {
    let prompt = if language == "console" { "$ " } else { "" };
    let mut examples: Vec<Example> = Vec::new();
    for line in lines {
        match (line.strip_prefix(prompt), examples.last_mut()) {
            (_, Some(last)) if language == "sql" || last.command.ends_with('\\') => {
                last.command += &format!("\n{line}")
            }
            (Some(remark), _) if remark.is_empty() || remark.starts_with('#') => {}
            (Some(command), _) => examples.push(Example {
                command: command.to_owned(),
                shown: String::new(),
            }),
            (None, last) => last.unwrap().shown += &format!("{line}\n"),
        }
    }
    examples
}

/// Whether `shown` comes in `printed`. `...` stands for anything, and spacing does not count.
pub(crate) fn shows(printed: &str, shown: &str) -> bool {
    let squeeze = |text: &str| text.split_whitespace().collect::<String>();
    let (shown, printed) = (squeeze(shown), squeeze(printed));
    let rest = shown
        .split("...")
        .try_fold(printed.as_str(), |rest, piece| {
            rest.split_once(piece).map(|(_, rest)| rest)
        });
    rest.is_some()
}
