//! Writes a device tree as source that dtc compiles back to the same nodes and bytes.
//!
//! Nothing is interpreted: an overlay's fixups and symbols stay the ordinary nodes that they are.

use std::fmt::Write;

use zerocopy::big_endian::U64;

use super::fdt::{DEEPEST, DeviceTree, HEADER_SIZE, Header, Token};
use crate::{
    error::Result,
    format::files::FileSystem,
    limits::{self, MAX_TABLE, MAX_UNIT},
    source::{Memory, Src},
};

/// What dtc takes in the name of a node or property, besides letters and digits.
const NAME_PUNCTUATION: &[u8] = b",._+*#?@-";
const CELL: usize = 4;

/// A node whose end has not come. The source must have its properties before its children.
struct OpenNode {
    properties: String,
    children: String,
}

pub fn render(source: &Src) -> Result<Vec<u8>> {
    let header = Header::parse(&source.read_up_to(0, HEADER_SIZE)?)?;
    let blob = Memory::source(source.read_vec(0, header.size)?);
    let mut text = String::from("/dts-v1/;\n\n");
    if header.boot_cpu != 0 {
        let cpu = header.boot_cpu;
        text += &format!("// The header names boot CPU {cpu}, as `dtc -b {cpu}` does.\n");
    }
    for offset in (header.reservations..).step_by(size_of::<[U64; 2]>()) {
        match blob.read_record::<[U64; 2]>(offset)?.map(U64::get) {
            [_, 0] => break,
            [address, size] => _ = writeln!(text, "/memreserve/ {address:#x} {size:#x};"),
        }
    }
    text += &nodes(&DeviceTree::new(&blob)?)?;
    Ok(text.into_bytes())
}

fn nodes(tree: &DeviceTree) -> Result<String> {
    let mut tokens = tree.tokens(tree.root);
    tokens.next()?;
    let mut outer: Vec<OpenNode> = Vec::new();
    let mut node = OpenNode { properties: "/ {\n".into(), children: String::new() };
    let mut size = 0;
    loop {
        let indent = "\t".repeat(outer.len() + 1);
        match tokens.next()? {
            (_, Token::Begin(name)) => {
                // The depth counts the open node and the new one too.
                let depth = outer.len() as u64 + 2;
                limits::check("the depth of the device tree", depth, DEEPEST.into())?;
                let properties = format!("\n{indent}{} {{\n", spelt(&name)?);
                size += properties.len() + indent.len();
                outer.push(node);
                node = OpenNode { properties, children: String::new() };
            }
            (at, Token::Property(name)) => {
                let value = tree.data(at)?.read_all("a property", MAX_TABLE)?;
                let line = format!("{indent}{}{};\n", spelt(&name)?, assignment(&value));
                size += line.len();
                node.properties += &line;
            }
            (_, Token::End) => {
                let whole = format!("{}{}{}}};\n", node.properties, node.children, &indent[1..]);
                let Some(parent) = outer.pop() else { return Ok(whole) };
                node = parent;
                node.children += &whole;
            }
        }
        limits::check("the size of the source", size as u64, MAX_UNIT / 4)?;
    }
}

/// The source has no way to quote a name.
fn spelt(name: &[u8]) -> Result<&str> {
    let is_allowed =
        name.iter().all(|byte| byte.is_ascii_alphanumeric() || NAME_PUNCTUATION.contains(byte));
    match str::from_utf8(name) {
        Ok(text) if is_allowed && !text.is_empty() => Ok(text),
        _ => bail!(Unsupported, "the name `{}` cannot be written as source", name.escape_ascii()),
    }
}

/// What follows the name of a property. Each form gives back exactly `value`; the choice among them
/// is only for the reader.
fn assignment(value: &[u8]) -> String {
    if value.is_empty() {
        return String::new();
    }
    if let Some(strings) = as_strings(value) {
        // Each string has quotes of its own. After a `\0`, dtc would take a digit for part of it.
        let escaped = strings.replace('\\', r"\\").replace('"', r#"\""#);
        return format!(r#" = "{}""#, escaped.replace('\0', r#"", ""#));
    }
    let mut numbers = String::new();
    let (cells, odd) = value.as_chunks::<CELL>();
    if odd.is_empty() {
        cells.iter().for_each(|&cell| _ = write!(numbers, " {:#x}", u32::from_be_bytes(cell)));
        return format!(" = <{}>", &numbers[1..]);
    }
    value.iter().for_each(|byte| _ = write!(numbers, " {byte:02x}"));
    format!(" = [{}]", &numbers[1..])
}

/// The strings of `value` with NULs between them, if it looks more like text than like numbers.
fn as_strings(value: &[u8]) -> Option<&str> {
    let strings = str::from_utf8(value.strip_suffix(&[0])?).ok()?;
    let nuls = value.iter().filter(|&&byte| byte == 0).count();
    let is_printable = strings.bytes().all(|byte| matches!(byte, 0 | b' '..=b'~'));
    let could_be_cells = value.len().is_multiple_of(CELL);
    let is_likely =
        !could_be_cells || (value[0] != 0 && 2 * nuls <= value.len() && !value.ends_with(&[0, 0]));
    if is_printable && is_likely { Some(strings) } else { None }
}
