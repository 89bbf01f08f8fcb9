//! `fwmount map [--json] INPUT PATH`

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use serde_json::{Value, json};

use super::{
    Outcome,
    args::Input,
    output::{escape, written},
};
use crate::{
    error::{Context, Result},
    format::extend,
    source::{
        Src, hex,
        trace::{Place, Traced, runs},
    },
    tree::Options,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A file in the tree, at any depth
    path: OsString,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn describe_all(source: &Src) -> Result<Value> {
    runs(source)?.map(|run| run.and_then(describe)).collect()
}

fn describe((offset, run): (u64, Traced)) -> Result<Value> {
    let mut range = json!({ "offset": offset, "length": run.len });
    extend(
        &mut range,
        match run.place {
            Place::Input(input, offset) => {
                json!({ "kind": "data", "input": input, "input_offset": offset })
            }
            Place::Generated => json!({ "kind": "generated" }),
            Place::Fill(pattern) => json!({ "kind": "fill", "pattern": hex(&pattern) }),
            Place::Hole(byte) => json!({ "kind": "hole", "pattern": hex(&[byte]) }),
            Place::Missing(cause) => json!({ "kind": "missing", "cause": cause.to_string() }),
            Place::Encoded { unit, offset, len } => json!({
                "kind": "encoded",
                "codec": unit.codec,
                "unit_offset": offset,
                "unit_size": len,
                "stored": unit.stored.as_ref().map_or(Ok(json!([])), describe_all)?,
                "base": unit.base.as_ref().map_or(Ok(json!([])), describe_all)?,
            }),
        },
    );
    range["layers"] = run
        .layers
        .iter()
        .map(|(layer, offset)| json!({ "layer": layer, "offset": offset }))
        .collect();
    Ok(range)
}

/// One row, and below it, indented, those of what a unit is made from.
fn write_rows(out: &mut impl Write, range: &Value, depth: usize, role: &str) -> io::Result<()> {
    let text = |value: &Value| escape(value.as_str().unwrap_or_default().as_bytes()).into_owned();
    let place = match range["kind"].as_str() {
        Some("data") => format!("{} at {}", text(&range["input"]), range["input_offset"]),
        Some("encoded") => format!(
            "at {} of a {} unit of {} bytes",
            range["unit_offset"],
            text(&range["codec"]),
            range["unit_size"]
        ),
        _ => text(&range["pattern"]) + &text(&range["cause"]),
    };
    let items = |key| range[key].as_array().into_iter().flatten();
    let layers: Vec<_> = items("layers").map(|layer| text(&layer["layer"])).collect();
    let (offset, length, kind) =
        (range["offset"].to_string(), range["length"].to_string(), text(&range["kind"]));
    let through =
        if layers.is_empty() { String::new() } else { format!(" (through {})", layers.join(", ")) };
    writeln!(
        out,
        "{offset:>13} {length:>13}  {:indent$}{role}{kind} {place}{through}",
        "",
        indent = 2 * depth
    )?;
    items("stored").try_for_each(|part| write_rows(out, part, depth + 1, "stored: "))?;
    items("base").try_for_each(|part| write_rows(out, part, depth + 1, "base: "))
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let node = arguments.input.open(options)?.root.resolve(arguments.path.as_bytes(), true)?;
    let (size, runs) =
        node.source().and_then(|source| Ok((source.len()?, runs(&source)?))).at(|| node.label())?;
    let mut out = BufWriter::new(io::stdout().lock());
    // The ranges are written as they come, since there may be millions.
    written(match arguments.json {
        true => write!(out, "{{\"path\": {}, \"size\": {size}, \"ranges\": [", json!(node.label())),
        false => writeln!(out, "{:>13} {:>13}  WHERE", "OFFSET", "LENGTH"),
    })?;
    for (index, run) in runs.enumerate() {
        let range = run.and_then(describe).at(|| node.label())?;
        written(match arguments.json {
            true => write!(out, "{}\n  {range}", if index == 0 { "" } else { "," }),
            false => write_rows(&mut out, &range, 0, ""),
        })?;
    }
    written(
        out.write_all(if arguments.json { b"\n]}\n" } else { b"" }).and_then(|()| out.flush()),
    )?;
    Ok(Outcome::Done)
}
