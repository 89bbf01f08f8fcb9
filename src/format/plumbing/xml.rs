//! The XML descriptors that come with images, as a flat list of elements.

use quick_xml::{
    Reader, XmlVersion,
    events::{BytesStart, Event},
};

use super::text::decode_text;
use crate::{
    error::Result,
    limits::{self, MIB},
    source::Src,
};

/// Real descriptors have under 100 KiB, and a few hundred elements.
const LARGEST: u64 = 4 * MIB;
const MOST_ELEMENTS: u64 = 1 << 16;

pub struct Element {
    name: String,
    attributes: Vec<(String, String)>,
    /// The text directly inside it.
    pub text: String,
    /// The place of the element that it is in. Only the root has none.
    pub parent: Option<usize>,
}

impl Element {
    fn new(start: &BytesStart, parent: Option<usize>) -> quick_xml::Result<Self> {
        let mut attributes = Vec::new();
        // Looking for repeated attributes takes quadratic time, and the first of them counts anyway.
        for attribute in start.attributes().with_checks(false) {
            let attribute = attribute?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0)?;
            attributes.push((attribute.key.local_name().into_inner().into(), value.trim().into()));
        }
        let name = start.local_name().into_inner().into();
        Ok(Self { name, attributes, text: String::new(), parent })
    }

    /// Whether it is called `name`, in any letter case.
    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// The attribute `name`, in any letter case, unless it is absent or blank.
    pub fn attribute(&self, name: &str) -> Option<&str> {
        let (_, value) = self.attributes.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        (!value.is_empty()).then_some(value)
    }
}

/// The elements of the file `source`, in the order in which they start.
pub fn read(source: &Src) -> Result<Vec<Element>> {
    let bytes = source.read_all("an XML file", LARGEST)?;
    let text = decode_text(&bytes);
    let mut reader = Reader::from_str(&text);
    let mut elements: Vec<Element> = Vec::new();
    let mut open = Vec::new();
    loop {
        let position = reader.buffer_position() as usize;
        let malformed = |cause| {
            let line = text.bytes().take(position).filter(|&byte| byte == b'\n').count() + 1;
            error!(Damaged, "the XML is malformed in line {line}: {cause}")
        };
        let parent = open.last().copied();
        match reader.read_event().map_err(malformed)? {
            Event::Start(start) => {
                open.push(elements.len());
                elements.push(Element::new(&start, parent).map_err(malformed)?);
            }
            Event::Empty(start) => elements.push(Element::new(&start, parent).map_err(malformed)?),
            Event::End(_) => _ = open.pop(),
            Event::Text(content) => {
                if let Some(parent) = parent {
                    elements[parent].text.push_str(&content.xml10_content());
                }
            }
            Event::Eof => break,
            _ => {}
        }
        limits::check("the number of XML elements", elements.len() as u64, MOST_ELEMENTS)?;
    }
    ensure!(open.is_empty(), Truncated, "the XML ends inside an element; the file is truncated");
    ensure!(!elements.is_empty(), Damaged, "there is no XML element in the file");
    Ok(elements)
}
