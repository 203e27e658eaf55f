//! An Office Open XML workbook (xlsx): its sheets, and the texts and styles that they share.

use std::collections::HashMap;
use std::sync::Arc;

use super::zip::{Member, Unpacked};
use super::{Budget, Part};
use crate::Error;
use crate::error::quoted;
use crate::sink::Sink;
use crate::xml::{Node, Xml};

/// What a cell's number stands for.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Style {
    #[default]
    Number,
    Date,
    /// A time of day, with or without a date.
    Time,
}

#[derive(Default)]
pub(super) struct Workbook {
    /// The shared texts in a row, and where each ends.
    texts: String,
    ends: Vec<u32>,
    styles: Vec<Style>,
    /// Days are counted from 1904, as on old Macs.
    pub(super) is_1904: bool,
}

/// The XML files of a workbook.
struct Package<'a> {
    members: &'a [Member],
    budget: &'a mut Budget,
}

impl<'a> Package<'a> {
    fn find(&self, path: &str) -> Option<&'a Member> {
        let is_named = |member: &&Member| {
            member
                .name
                .trim_start_matches('/')
                .eq_ignore_ascii_case(path)
        };
        self.members.iter().find(is_named)
    }

    /// Shows `visit` each node of the file at `path`, if there is one. It returns the bytes that it keeps.
    fn walk(
        &mut self,
        path: &str,
        mut visit: impl FnMut(&Xml<Unpacked>, Node) -> usize,
    ) -> Result<(), Error> {
        let Some(member) = self.find(path) else {
            return Ok(());
        };
        self.budget.unpack(member)?;
        let mut xml = Xml::new(member.open()?);
        while let Some(node) = xml.next_node()? {
            self.budget.hold(visit(&xml, node) as u64)?;
        }
        Ok(())
    }
}

/// What a string takes in a list or map, beside its text.
const OVERHEAD: usize = 128;

/// The visible sheets, if `members` are a workbook.
pub(super) fn sheets(
    members: &[Member],
    budget: &mut Budget,
    sink: &mut Sink,
) -> Result<Option<Vec<Part>>, Error> {
    let mut package = Package { members, budget };
    if package.find("xl/workbook.xml").is_none() {
        return match package
            .find("xl/workbook.bin")
            .or(package.find("META-INF/manifest.xml"))
        {
            Some(_) => Err(Error::Unreadable(
                "the input is an OpenDocument or binary Excel workbook; save it as xlsx or CSV"
                    .into(),
            )),
            None => Ok(None),
        };
    }
    let (mut workbook, mut listed) = (Workbook::default(), Vec::new());
    package.walk("xl/workbook.xml", |xml, node| {
        let attribute = |name| xml.attribute(name).unwrap_or_default();
        match (node, xml.place()) {
            (Node::Open, (_, "workbookPr")) => {
                workbook.is_1904 |= matches!(&*attribute("date1904"), "1" | "true");
                0
            }
            (Node::Open, ("sheets", "sheet")) => {
                let (name, id) = (attribute("name"), attribute("id"));
                let size = name.len() + id.len() + OVERHEAD;
                listed.push((name, id, matches!(&*attribute("state"), "" | "visible")));
                size
            }
            _ => 0,
        }
    })?;
    // The path of each sheet by its id, and of each shared file by its kind.
    let mut paths = HashMap::new();
    package.walk("xl/_rels/workbook.xml.rels", |xml, node| {
        let (Node::Open, (_, "Relationship")) = (node, xml.place()) else {
            return 0;
        };
        let [id, kind, target] =
            ["Id", "Type", "Target"].map(|name| xml.attribute(name).unwrap_or_default());
        let key = match kind.rsplit('/').next() {
            Some(kind @ ("sharedStrings" | "styles")) => format!("/{kind}"),
            _ => id,
        };
        let path = target
            .strip_prefix('/')
            .map_or_else(|| format!("xl/{target}"), str::to_owned);
        let size = key.len() + path.len() + OVERHEAD;
        paths.insert(key, path);
        size
    })?;
    let path = |key, usual| paths.get(key).map_or(usual, String::as_str);
    workbook.read_texts(&mut package, path("/sharedStrings", "xl/sharedStrings.xml"))?;
    workbook.read_styles(&mut package, path("/styles", "xl/styles.xml"))?;

    let (workbook, mut parts) = (Arc::new(workbook), Vec::new());
    for (name, id, is_visible) in listed {
        package.budget.count_file()?;
        if !is_visible {
            sink.notice(format!("the hidden sheet {} is not read", quoted(&name)));
            continue;
        }
        let member = paths.get(&id).and_then(|path| package.find(path));
        let lost = || {
            Error::Unreadable(format!(
                "the workbook is damaged: it lacks its sheet {}",
                quoted(&name)
            ))
        };
        parts.push(Part {
            member: member.ok_or_else(lost)?.clone(),
            workbook: Some(workbook.clone()),
            name,
        });
    }
    Ok(Some(parts))
}

impl Workbook {
    fn read_texts(&mut self, package: &mut Package, path: &str) -> Result<(), Error> {
        package.walk(path, |xml, node| match (node, xml.place()) {
            // A text may come in runs. A guide to its pronunciation is no part of it.
            (Node::Close(text), ("si" | "r", "t")) => {
                self.texts.push_str(&text);
                text.len()
            }
            (Node::Close(_), (_, "si")) => {
                self.ends.push(self.texts.len() as u32);
                size_of::<u32>()
            }
            _ => 0,
        })
    }

    fn read_styles(&mut self, package: &mut Package, path: &str) -> Result<(), Error> {
        let mut custom = HashMap::new();
        package.walk(path, |xml, node| {
            let id = || {
                xml.attribute("numFmtId")
                    .and_then(|id| id.parse().ok())
                    .unwrap_or(0u32)
            };
            match (node, xml.place()) {
                (Node::Open, ("numFmts", "numFmt")) => {
                    custom.insert(
                        id(),
                        style_of(&xml.attribute("formatCode").unwrap_or_default()),
                    );
                    OVERHEAD
                }
                (Node::Open, ("cellXfs", "xf")) => {
                    self.styles
                        .push(custom.get(&id()).copied().unwrap_or(built_in_style(id())));
                    size_of::<Style>()
                }
                _ => 0,
            }
        })
    }

    pub(super) fn text(&self, index: usize) -> Option<&str> {
        let end = *self.ends.get(index)? as usize;
        let start = index
            .checked_sub(1)
            .map_or(0, |before| self.ends[before] as usize);
        self.texts.get(start..end)
    }

    pub(super) fn style(&self, index: usize) -> Style {
        self.styles.get(index).copied().unwrap_or_default()
    }
}

/// The formats that ECMA-376 numbers.
fn built_in_style(id: u32) -> Style {
    match id {
        14..=17 | 27..=31 | 36 | 50..=58 => Style::Date,
        18..=22 | 32..=35 | 45..=47 => Style::Time,
        _ => Style::Number,
    }
}

/// The style of a format such as `dd/mm/yyyy hh:mm` or `0.000 "kWh"`.
fn style_of(format: &str) -> Style {
    let (mut codes, mut rest) = (String::new(), format.chars());
    while let Some(code) = rest.next() {
        match code {
            '"' => rest.by_ref().take_while(|c| *c != '"').for_each(drop),
            '\\' | '_' | '*' => rest.by_ref().take(1).for_each(drop),
            // A colour, a locale, or hours that do not wrap at 24.
            '[' => {
                let inside: String = rest.by_ref().take_while(|c| *c != ']').collect();
                codes.extend(matches!(&*inside, "h" | "hh" | "H" | "HH").then_some('h'));
            }
            _ => codes.push(code.to_ascii_lowercase()),
        }
    }
    match () {
        // Some writers leave a unit unquoted, and fractions of a second have zeros too.
        () if codes.contains(['0', '#']) && !codes.contains("s.0") => Style::Number,
        () if codes.contains(['h', 's']) => Style::Time,
        () if codes.contains(['d', 'y']) => Style::Date,
        () => Style::Number,
    }
}
