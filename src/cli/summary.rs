//! `fwmount summary [--json] INPUT...`

use std::path::PathBuf;

use clap::{Args, ValueHint};
use indicatif::HumanBytes;

use super::{
    Outcome,
    output::{self, escape},
    terminal::{self, Colour},
};
use crate::{Firmware, Options, error::Result, summary::Summary};

#[derive(Args)]
pub struct Arguments {
    /// Files, block devices, folders or URLs
    #[arg(value_name = "INPUT", required = true, value_hint = ValueHint::AnyPath)]
    inputs: Vec<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Where the values start.
const VALUE_COLUMN: usize = 17;

fn value_lines(summary: &Summary) -> Vec<String> {
    let values = [
        ("device", &summary.device),
        ("brand", &summary.brand),
        ("model", &summary.model),
        ("fingerprint", &summary.fingerprint),
        ("android_version", &summary.android_version),
        ("security_patch", &summary.security_patch),
        ("vendor_security_patch", &summary.vendor_security_patch),
        ("build_date", &summary.build_date),
        ("kernel_version", &summary.kernel_version),
    ];
    let mut lines = Vec::new();
    for (key, value) in values {
        let Some(value) = value else { continue };
        let label = key.replace("vendor_security", "vendor").replace('_', " ");
        let line = format!("{label:VALUE_COLUMN$}{}", escape(value.as_bytes()));
        let source =
            format!("{:VALUE_COLUMN$}from {}", "", escape(summary.sources[key].as_bytes()));
        lines.push(terminal::fit(&line, VALUE_COLUMN));
        lines.push(Colour::Faint.paint(&terminal::fit(&source, VALUE_COLUMN)));
    }
    lines
}

fn partition_lines(summary: &Summary) -> Vec<String> {
    let mut rows = vec![["PARTITION".into(), "SIZE".into(), "FILE SYSTEM".to_owned()]];
    for partition in &summary.partitions {
        let size = partition.size.map_or("?".into(), |size| HumanBytes(size).to_string());
        let file_system = partition.file_system.unwrap_or("-").into();
        rows.push([escape(partition.name.as_bytes()).into(), size, file_system]);
    }
    let width = rows.iter().map(|[name, ..]| name.chars().count()).max().unwrap_or(0);
    rows.iter()
        .map(|[name, size, file_system]| format!("{name:width$}  {size:>11}  {file_system}"))
        .collect()
}

fn as_text(summary: &Summary) -> String {
    let mut lines = value_lines(summary);
    if lines.is_empty() {
        lines.push("The input does not say which device or build it is for.".into());
    }
    if !summary.partitions.is_empty() {
        lines.push(String::new());
        lines.extend(partition_lines(summary));
    }
    lines.join("\n") + "\n"
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    // The summary needs no partition with files, as a tree with `--rootfs` does.
    let summary = Firmware::open(&arguments.inputs, &options.clone().rootfs(false))?.summary()?;
    for warning in &summary.warnings {
        log::warn!("{warning}");
    }
    output::print_report(&summary, arguments.json, as_text)?;
    Ok(Outcome::Done)
}
