//! `fwmount verify [--json] [--cert FILE] INPUT...`

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    time::Duration,
};

use clap::{Args, ValueHint};

use super::{
    Outcome,
    output::{self, escape},
    progress::Bar,
    terminal::{self, Colour},
};
use crate::{
    Firmware, Options,
    error::{Context, Result},
    limits::MIB,
    verify::{Finding, Status, Verification, VerifyOptions},
};

const NOTHING_CHECKED: &str =
    "Nothing could be checked, so nothing shows that the input is intact.";

#[derive(Args)]
pub struct Arguments {
    /// Files, block devices, folders or URLs; a vbmeta is checked against the partitions in all of them
    #[arg(value_name = "INPUT", required = true, value_hint = ValueHint::AnyPath)]
    inputs: Vec<PathBuf>,

    /// Check zip and payload signatures against this certificate or public key (PEM or DER); an unsigned package then fails
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,

    /// Leave out the SHA-256 of the inputs and the partitions, which no check needs
    #[arg(long)]
    no_fingerprints: bool,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Where a finding's words start, after its status.
const DETAIL_COLUMN: usize = 15;
const DIGEST_LEN: usize = 64;

fn finding_line(finding: &Finding) -> String {
    let (status, colour) = match finding.status {
        Status::Passed => ("passed", Colour::Green),
        Status::Failed => ("FAILED", Colour::Red),
        Status::NotChecked => ("not checked", Colour::Yellow),
    };
    let title = format!("{} {}", finding.check, finding.subject);
    let line = format!("  {status:<11}  {}: {}", title.trim_end(), finding.detail);
    terminal::fit(&escape(line.as_bytes()), DETAIL_COLUMN).replacen(
        status,
        &colour.paint(status),
        1,
    )
}

/// The findings under the paths that they are about.
fn finding_lines(findings: &[&Finding]) -> Vec<String> {
    let mut lines = Vec::new();
    for findings in findings.chunk_by(|a, b| a.path == b.path) {
        lines.push(escape(findings[0].path.as_bytes()).into());
        lines.extend(findings.iter().map(|finding| finding_line(finding)));
    }
    lines
}

fn as_text(report: &Verification, has_fingerprints: bool) -> String {
    let all: Vec<_> = report.checks.iter().collect();
    let mut lines = finding_lines(&all);
    for (heading, files) in [("inputs", &report.inputs), ("partitions", &report.partitions)] {
        if !has_fingerprints || files.is_empty() {
            continue;
        }
        lines.push(format!("\nSHA-256 of the {heading}"));
        for file in files {
            let sha256 = file.sha256.as_deref().unwrap_or("(not computed)");
            let line = format!("  {sha256:<DIGEST_LEN$}  {}", escape(file.name.as_bytes()));
            lines.push(terminal::fit(&line, 4));
        }
    }
    let Verification { passed, failed, not_checked, .. } = *report;
    // The end is what stays on the screen.
    if failed > 0 && passed > 0 {
        let failures: Vec<_> =
            all.into_iter().filter(|found| found.status == Status::Failed).collect();
        lines.push("\nThe failures again".into());
        lines.extend(finding_lines(&failures));
    }
    lines.push(format!("\nChecks: {passed} passed, {failed} failed, {not_checked} not checked."));
    lines.push(terminal::fit(if passed + failed == 0 { NOTHING_CHECKED } else { report.note }, 0));
    lines.join("\n") + "\n"
}

fn with_certificate(options: VerifyOptions, path: &Path) -> Result<VerifyOptions> {
    let mut certificate = Vec::new();
    File::open(path)?.take(MIB).read_to_end(&mut certificate)?;
    options.certificate(&certificate)
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let mut checking = VerifyOptions::default().fingerprints(!arguments.no_fingerprints);
    if let Some(path) = &arguments.cert {
        checking = with_certificate(checking, path).at(|| path.display())?;
    }
    let firmware =
        Firmware::open_unexamined(&arguments.inputs, &options.clone().distrusting_index())?;
    let report = firmware.verify(&checking, &Bar::ticking(Duration::from_millis(200)))?;
    output::print_report(&report, arguments.json, |report| {
        as_text(report, !arguments.no_fingerprints)
    })?;
    Ok(if report.ok { Outcome::Done } else { Outcome::Failed })
}
