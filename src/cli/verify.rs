//! `fwmount verify [--json] [--cert FILE] INPUT...`

use std::{
    fmt::Write as _,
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

fn finding_line(finding: &Finding) -> String {
    let status = match finding.status {
        Status::Passed => "passed",
        Status::Failed => "FAILED",
        Status::NotChecked => "not checked",
    };
    let title = format!("{} {}", finding.check, finding.subject);
    format!("  {status:<11}  {}: {}", title.trim_end(), finding.detail)
}

fn as_text(report: &Verification, has_fingerprints: bool) -> String {
    let mut text = String::new();
    let mut line = |content: &str| _ = writeln!(text, "{}", escape(content.as_bytes()));
    for findings in report.checks.chunk_by(|a, b| a.path == b.path) {
        line(&findings[0].path);
        for finding in findings {
            line(&finding_line(finding));
        }
    }
    for (heading, files) in [("inputs", &report.inputs), ("partitions", &report.partitions)] {
        if !has_fingerprints || files.is_empty() {
            continue;
        }
        line("");
        line(&format!("SHA-256 of the {heading}"));
        for file in files {
            let sha256 = file.sha256.as_deref().unwrap_or("(not computed)");
            line(&format!("  {sha256:<64}  {}", file.name));
        }
    }
    let Verification { passed, failed, not_checked, .. } = *report;
    line("");
    line(&format!("Checks: {passed} passed, {failed} failed, {not_checked} not checked."));
    line(if passed + failed == 0 { NOTHING_CHECKED } else { report.note });
    text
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
    // A reader that stops early must not turn a failure into success.
    output::set_status_on_closed_pipe(u8::from(!report.ok));
    match arguments.json {
        true => output::print_json(&report)?,
        false => output::print(as_text(&report, !arguments.no_fingerprints))?,
    }
    Ok(if report.ok { Outcome::Done } else { Outcome::Failed })
}
