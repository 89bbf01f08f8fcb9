//! `fwmount map [--json [--compact]] INPUT PATH`

use std::{
    collections::HashSet,
    ffi::OsString,
    io::{BufWriter, Write},
};

use clap::Args;

use super::{
    Outcome,
    args::InputArguments,
    output::{Results, escape, json_line},
};
use crate::{
    Options,
    error::{Context, Result},
    map::{MappedRange, RangeKind, Ranges},
    source::hex,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: InputArguments,

    /// A file in the tree, at any depth
    #[arg(value_name = "PATH", required = true)]
    operands: Vec<OsString>,

    /// Print JSON
    #[arg(long)]
    json: bool,

    /// In JSON, give the stored ranges of a unit only with the first range in it, as the text does
    #[arg(long)]
    compact: bool,
}

/// Writes ranges as they come, at every level, since there may be millions.
struct Printer<'a, W> {
    out: W,
    arguments: &'a Arguments,
    /// The units whose own ranges have been written.
    shown: HashSet<usize>,
}

fn row(range: &MappedRange, depth: usize, role: &str) -> String {
    let place = match &range.kind {
        RangeKind::Data { input, input_offset } => format!("data {input} at {input_offset}"),
        RangeKind::Generated => "generated".into(),
        RangeKind::Fill { pattern } => format!("fill {}", hex(pattern)),
        RangeKind::Hole { pattern } => format!("hole {}", hex(pattern)),
        RangeKind::Missing { cause } => format!("missing {cause}"),
        RangeKind::Encoded { codec, unit, unit_offset, unit_size } => {
            format!("encoded at {unit_offset} of {codec} unit #{unit} of {unit_size} bytes")
        }
    };
    let layers: Vec<_> = range.layers.iter().map(|layer| layer.layer.as_str()).collect();
    let through =
        if layers.is_empty() { String::new() } else { format!(" (through {})", layers.join(", ")) };
    let indent = "  ".repeat(depth);
    format!("{:>13} {:>13}  {indent}{role}{place}{through}", range.offset, range.length)
}

impl<W: Write> Printer<'_, W> {
    fn write(&mut self, text: &str) -> Result<()> {
        Ok(self.out.write_all(text.as_bytes())?)
    }

    /// What the unit of `range` is made from, unless that has been written and need not be repeated.
    fn parts(&mut self, range: &MappedRange) -> Result<Vec<(&'static str, Option<Ranges>)>> {
        let repeats = self.arguments.json && !self.arguments.compact;
        Ok(match range.kind {
            RangeKind::Encoded { unit, .. } if repeats || self.shown.insert(unit) => {
                vec![("stored", range.stored()?), ("base", range.base()?)]
            }
            _ => Vec::new(),
        })
    }

    /// One row for each range, and below it, indented, those of what its unit is made from.
    fn write_rows(&mut self, ranges: Ranges, depth: usize, role: &str) -> Result<()> {
        for range in ranges {
            let range = range?;
            self.write(&format!("{}\n", escape(row(&range, depth, role).as_bytes())))?;
            for (role, part) in self.parts(&range)? {
                if let Some(part) = part {
                    self.write_rows(part, depth + 1, &format!("{role}: "))?;
                }
            }
        }
        Ok(())
    }

    /// The items of a JSON array of ranges, each after `indent`.
    fn write_items(&mut self, ranges: Ranges, indent: &str) -> Result<()> {
        for range in ranges {
            let range = range?;
            let separator = if range.offset == 0 { "" } else { "," };
            let object = json_line(&range)?;
            // The object stays open for the lists of its unit's ranges.
            self.write(&format!("{separator}{indent}{}", &object[..object.len() - 1]))?;
            for (role, part) in self.parts(&range)? {
                self.write(&format!(",\"{role}\":["))?;
                part.map_or(Ok(()), |part| self.write_items(part, ""))?;
                self.write("]")?;
            }
            self.write("}")?;
        }
        Ok(())
    }

    fn write_map(&mut self, path: &str, ranges: Ranges) -> Result<()> {
        if self.arguments.json {
            let path = json_line(&path)?;
            self.write(&format!("{{\"path\": {path}, \"size\": {}, \"ranges\": [", ranges.size()))?;
            self.write_items(ranges, "\n  ")?;
            self.write("\n]}\n")?;
        } else {
            self.write(&format!("{:>13} {:>13}  WHERE\n", "OFFSET", "LENGTH"))?;
            self.write_rows(ranges, 0, "")?;
        }
        Ok(self.out.flush()?)
    }
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 1..=1, options)?;
    let node = firmware.find(firmware.locate_file(&paths[0])?)?;
    let path = node.path().display().to_string();
    let out = BufWriter::new(Results::new()?);
    let mut printer = Printer { out, arguments, shown: HashSet::new() };
    printer.write_map(&path, node.map()?).at(|| &path)?;
    Ok(Outcome::Done)
}
