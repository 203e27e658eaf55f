//! XML as a stream of opening and closing elements, within limits.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::Arc;

use encoding_rs::UTF_8;
use encoding_rs_io::{DecodeReaderBytes, DecodeReaderBytesBuilder};
use quick_xml::XmlVersion;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::{BytesStart, Event};

use crate::Error;
use crate::error::quoted;

const MAX_DEPTH: usize = 32;
/// The longest tag, comment or run of text.
const MAX_TOKEN: usize = 64 * 1024;

pub(crate) enum Node {
    Open,
    /// With the element's own text.
    Close(String),
}

pub(crate) struct Xml<R> {
    reader: quick_xml::Reader<Metered<DecodeReaderBytes<R, Vec<u8>>>>,
    buffer: Vec<u8>,
    /// The local names of the open elements, the one of the last node included.
    path: Vec<String>,
    /// The tag that was opened last.
    tag: Option<BytesStart<'static>>,
    text: String,
    is_closing: bool,
}

impl<R: Read> Xml<R> {
    pub(crate) fn new(input: R) -> Self {
        // A feed's title in a legacy encoding may turn into replacement marks, since it is not used.
        let lossy = DecodeReaderBytesBuilder::new()
            .encoding(Some(UTF_8))
            .build(input);
        let mut reader = quick_xml::Reader::from_reader(Metered {
            input: BufReader::new(lossy),
            token: 0,
            line: 1,
        });
        reader.config_mut().expand_empty_elements = true;
        reader.config_mut().allow_dangling_amp = true;
        Self {
            reader,
            buffer: Vec::new(),
            path: Vec::new(),
            tag: None,
            text: String::new(),
            is_closing: false,
        }
    }

    pub(crate) fn line(&self) -> u64 {
        self.reader.get_ref().line
    }

    /// The names of the last node's parent and of itself.
    pub(crate) fn place(&self) -> (&str, &str) {
        let mut names = self.path.iter().rev().map(String::as_str);
        let name = names.next().unwrap_or("");
        (names.next().unwrap_or(""), name)
    }

    /// The attribute with this local name, of the element that was opened last.
    pub(crate) fn attribute(&self, name: &str) -> Option<String> {
        let mut attributes = self.tag.as_ref()?.attributes();
        let mut attributes = attributes.with_checks(false).map_while(Result::ok);
        let found = attributes.find(|found| found.key.local_name().into_inner() == name)?;
        Some(
            found
                .normalized_value(XmlVersion::Explicit1_0)
                .ok()?
                .into_owned(),
        )
    }

    pub(crate) fn next_node(&mut self) -> Result<Option<Node>, Error> {
        if std::mem::take(&mut self.is_closing) {
            self.path.pop();
        }
        loop {
            self.buffer.clear();
            self.reader.get_mut().token = 0;
            let event = self.reader.read_event_into(&mut self.buffer);
            let Metered { line, token, .. } = *self.reader.get_ref();
            let refuse = |why: &str| Error::Unreadable(format!("line {line}: {why}"));
            if token > MAX_TOKEN || self.text.len() > MAX_TOKEN {
                let limit = MAX_TOKEN / 1024;
                return Err(Error::Limit(format!(
                    "line {line}: an XML tag or text is longer than the limit of {limit} KiB"
                )));
            }
            match event {
                Ok(Event::Start(_)) if self.path.len() == MAX_DEPTH => {
                    return Err(Error::Limit(format!(
                        "line {line}: the XML is nested deeper than the limit of {MAX_DEPTH} elements"
                    )));
                }
                Ok(Event::Start(tag)) => {
                    self.text.clear();
                    self.path.push(tag.local_name().into_inner().to_owned());
                    self.tag = Some(tag.into_owned());
                    return Ok(Some(Node::Open));
                }
                Ok(Event::End(_)) => {
                    self.is_closing = true;
                    return Ok(Some(Node::Close(std::mem::take(&mut self.text))));
                }
                Ok(Event::Text(text)) => self.text.push_str(&text.into_inner()),
                Ok(Event::CData(text)) => self.text.push_str(&text.into_inner()),
                Ok(Event::GeneralRef(name)) => match name.resolve_char_ref() {
                    Ok(Some(character)) => self.text.push(character),
                    _ => {
                        let name = name.into_inner();
                        let unknown =
                            || refuse(&format!("the XML entity {} is not allowed", quoted(&name)));
                        self.text
                            .push_str(resolve_xml_entity(&name).ok_or_else(unknown)?);
                    }
                },
                Ok(Event::DocType(_)) => {
                    return Err(refuse(
                        "a DOCTYPE is not allowed, since it can define entities",
                    ));
                }
                Ok(Event::Eof) if self.path.is_empty() => return Ok(None),
                Ok(Event::Eof) => return Err(refuse("the XML is cut short")),
                Ok(_) => {}
                Err(quick_xml::Error::Io(error)) => {
                    let shared = |error: Arc<io::Error>| io::Error::new(error.kind(), error);
                    return Err(Arc::try_unwrap(error).unwrap_or_else(shared).into());
                }
                Err(error) => {
                    let cause: String = error
                        .to_string()
                        .chars()
                        .filter(|c| !c.is_control())
                        .take(160)
                        .collect();
                    return Err(refuse(&format!("the XML is malformed: {cause}")));
                }
            }
        }
    }
}

/// Counts lines, and stops the parser before it buffers an endless token.
struct Metered<R> {
    input: BufReader<R>,
    token: usize,
    line: u64,
}

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}

impl<R: Read> BufRead for Metered<R> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.token > MAX_TOKEN {
            return Err(io::ErrorKind::InvalidData.into());
        }
        self.input.fill_buf()
    }

    fn consume(&mut self, length: usize) {
        self.token += length;
        self.line += self
            .input
            .buffer()
            .iter()
            .take(length)
            .filter(|byte| **byte == b'\n')
            .count() as u64;
        self.input.consume(length);
    }
}
