//! `fwmount map [--json [--compact]] INPUT PATH`

use std::{
    collections::HashSet,
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use serde_json::{Value, json};

use super::{
    Outcome,
    args::Input,
    output::{escape, escape_json, written},
};
use crate::{
    error::{Context, Result},
    format::extend,
    source::{
        Src, hex,
        trace::{Place, Traced, Tracer},
    },
    tree::Options,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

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

/// The fields of a range, without the lists of a unit's own ranges.
fn describe(offset: u64, run: &Traced) -> Value {
    let mut range = json!({ "offset": offset, "length": run.len });
    extend(
        &mut range,
        match &run.place {
            Place::Input(input, offset) => {
                json!({ "kind": "data", "input": input, "input_offset": offset })
            }
            Place::Generated => json!({ "kind": "generated" }),
            Place::Fill(pattern) => json!({ "kind": "fill", "pattern": hex(pattern) }),
            Place::Hole(byte) => json!({ "kind": "hole", "pattern": hex(&[*byte]) }),
            Place::Missing(cause) => json!({ "kind": "missing", "cause": cause.to_string() }),
            Place::Encoded { unit, id, offset, len } => json!({
                "kind": "encoded",
                "codec": unit.codec,
                "unit": id,
                "unit_offset": offset,
                "unit_size": len,
            }),
        },
    );
    range["layers"] = run
        .layers
        .iter()
        .map(|(layer, offset)| json!({ "layer": layer, "offset": offset }))
        .collect();
    range
}

fn row(offset: u64, run: &Traced, depth: usize, role: &str) -> String {
    let place = match &run.place {
        Place::Input(input, offset) => format!("data {input} at {offset}"),
        Place::Generated => "generated".into(),
        Place::Fill(pattern) => format!("fill {}", hex(pattern)),
        Place::Hole(byte) => format!("hole {byte:02x}"),
        Place::Missing(cause) => format!("missing {cause}"),
        Place::Encoded { unit, id, offset, len } => {
            format!("encoded at {offset} of {} unit #{id} of {len} bytes", unit.codec)
        }
    };
    let layers: Vec<_> = run.layers.iter().map(|(layer, _)| layer.as_str()).collect();
    let through =
        if layers.is_empty() { String::new() } else { format!(" (through {})", layers.join(", ")) };
    let indent = "  ".repeat(depth);
    format!("{offset:>13} {:>13}  {indent}{role}{place}{through}", run.len)
}

impl<W: Write> Printer<'_, W> {
    fn write(&mut self, text: &str) -> Result<()> {
        written(self.out.write_all(text.as_bytes()))
    }

    /// What the unit of `run` is made from, unless that has been written and need not be repeated.
    fn parts(&mut self, run: Traced) -> Vec<(&'static str, Option<Src>)> {
        let repeats = self.arguments.json && !self.arguments.compact;
        match run.place {
            Place::Encoded { unit, id, .. } if repeats || self.shown.insert(id) => {
                vec![("stored", unit.stored), ("base", unit.base)]
            }
            _ => Vec::new(),
        }
    }

    /// One row for each range, and below it, indented, those of what its unit is made from.
    fn write_rows(
        &mut self,
        tracer: &mut Tracer,
        source: &Src,
        depth: usize,
        role: &str,
    ) -> Result<()> {
        tracer.for_each_run(source, |tracer, offset, run| {
            self.write(&format!("{}\n", escape(row(offset, &run, depth, role).as_bytes())))?;
            for (role, part) in self.parts(run) {
                if let Some(part) = part {
                    self.write_rows(tracer, &part, depth + 1, &format!("{role}: "))?;
                }
            }
            Ok(())
        })
    }

    /// The items of a JSON array of ranges, each after `indent`.
    fn write_items(&mut self, tracer: &mut Tracer, source: &Src, indent: &str) -> Result<()> {
        tracer.for_each_run(source, |tracer, offset, run| {
            let object = describe(offset, &run).to_string();
            let unclosed = escape_json(&object[..object.len() - 1]);
            self.write(&format!("{}{indent}{unclosed}", if offset == 0 { "" } else { "," }))?;
            for (role, part) in self.parts(run) {
                self.write(&format!(",\"{role}\":["))?;
                part.map_or(Ok(()), |part| self.write_items(tracer, &part, ""))?;
                self.write("]")?;
            }
            self.write("}")
        })
    }

    fn write_map(&mut self, path: &str, source: &Src) -> Result<()> {
        let size = source.len()?;
        let tracer = &mut Tracer::default();
        if self.arguments.json {
            let path = json!(path).to_string();
            self.write(&format!(
                "{{\"path\": {}, \"size\": {size}, \"ranges\": [",
                escape_json(&path)
            ))?;
            self.write_items(tracer, source, "\n  ")?;
            self.write("\n]}\n")?;
        } else {
            self.write(&format!("{:>13} {:>13}  WHERE\n", "OFFSET", "LENGTH"))?;
            self.write_rows(tracer, source, 0, "")?;
        }
        written(self.out.flush())
    }
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (tree, paths) = arguments.input.open(&arguments.operands, 1..=1, options)?;
    let node = tree.root.resolve(paths[0].as_bytes(), true)?;
    let out = BufWriter::new(io::stdout().lock());
    let mut printer = Printer { out, arguments, shown: HashSet::new() };
    node.source()
        .and_then(|source| printer.write_map(&node.label(), &source))
        .at(|| node.label())?;
    Ok(Outcome::Done)
}
