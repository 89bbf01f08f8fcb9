//! `fwmount verify [--json] [--cert FILE] INPUT...`

use std::{fmt::Write as _, io::Read, path::PathBuf, time::Duration};

use clap::{Args, ValueHint};
use indicatif::ProgressBar;
use serde_json::{Value, json};

use super::{
    Outcome,
    output::{self, escape},
    progress,
};
use crate::{
    codec::signature::PublicKey,
    error::{Context, Result},
    format::check::Verdict,
    limits::MIB,
    source::hex,
    tree::{
        Options, Scrutiny, Tree,
        verify::{Finding, Fingerprint, Progress, Report, verify},
    },
};

const CAVEAT: &str = "A match with an enclosed key or checksum shows integrity, not origin: \
    whoever changed the data could have replaced those too.";

#[derive(Args)]
pub struct Arguments {
    /// Files, block devices, folders or URLs; a vbmeta is checked against the partitions in all of them
    #[arg(value_name = "INPUT", required = true, value_hint = ValueHint::AnyPath)]
    inputs: Vec<PathBuf>,

    /// Check zip and payload signatures against this certificate or public key (PEM or DER)
    #[arg(long, value_name = "FILE")]
    cert: Option<PathBuf>,

    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Progress for ProgressBar {
    fn found(&self, bytes: u64) {
        self.inc_length(bytes);
    }

    fn done(&self, bytes: u64) {
        self.inc(bytes);
    }
}

fn status(finding: &Finding) -> (&'static str, &str) {
    match &finding.verdict {
        Verdict::Passed(detail) => ("passed", detail),
        Verdict::Failed(detail) => ("failed", detail),
        Verdict::NotChecked(detail) => ("not checked", detail),
    }
}

fn count(report: &Report, wanted: &str) -> usize {
    report.findings.iter().filter(|finding| status(finding).0 == wanted).count()
}

fn as_json(report: &Report) -> Value {
    let fingerprints = |files: &[Fingerprint]| -> Value {
        let describe = |file: &Fingerprint| {
            json!({
                "name": file.name,
                "path": file.path,
                "size": file.size,
                "sha256": file.sha256.as_deref().ok().map(hex),
            })
        };
        files.iter().map(describe).collect()
    };
    let describe = |finding: &Finding| {
        let (status, detail) = status(finding);
        json!({
            "path": finding.path,
            "check": finding.check,
            "subject": finding.subject,
            "status": status,
            "detail": detail,
        })
    };
    json!({
        "ok": count(report, "failed") == 0,
        "passed": count(report, "passed"),
        "failed": count(report, "failed"),
        "not_checked": count(report, "not checked"),
        "note": CAVEAT,
        "inputs": fingerprints(&report.inputs),
        "partitions": fingerprints(&report.partitions),
        "checks": report.findings.iter().map(describe).collect::<Value>(),
    })
}

fn as_text(report: &Report) -> String {
    let mut text = String::new();
    let mut line = |content: &str| _ = writeln!(text, "{}", escape(content.as_bytes()));
    for findings in report.findings.chunk_by(|a, b| a.path == b.path) {
        line(&findings[0].path);
        for finding in findings {
            let (status, detail) = status(finding);
            let status = if status == "failed" { "FAILED" } else { status };
            line(&format!(
                "  {status:<11}  {}: {detail}",
                format!("{} {}", finding.check, finding.subject).trim_end()
            ));
        }
    }
    for (heading, files) in [("inputs", &report.inputs), ("partitions", &report.partitions)]
        .into_iter()
        .filter(|(_, files)| !files.is_empty())
    {
        line("");
        line(&format!("SHA-256 of the {heading}"));
        for file in files {
            line(&format!(
                "  {:<64}  {}",
                file.sha256.as_deref().map_or("(not computed)".into(), hex),
                file.name
            ));
        }
    }
    line("");
    line(&format!(
        "Checks: {} passed, {} failed, {} not checked.",
        count(report, "passed"),
        count(report, "failed"),
        count(report, "not checked")
    ));
    line(CAVEAT);
    text
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let read_key = |path: &PathBuf| {
        let mut bytes = Vec::new();
        std::fs::File::open(path)
            .and_then(|file| file.take(MIB).read_to_end(&mut bytes))
            .at(|| path.display())?;
        PublicKey::parse(&bytes).at(|| path.display())
    };
    let key = arguments.cert.as_ref().map(read_key).transpose()?;
    let (tree, bar) =
        (Tree::open(&arguments.inputs, options, Scrutiny::Lenient)?, progress::bytes());
    bar.enable_steady_tick(Duration::from_millis(200));
    let report = verify(&tree, key, &bar)?;
    bar.finish_and_clear();
    let failed = count(&report, "failed") > 0;
    // A reader that stops early must not turn a failure into success.
    output::set_status_on_closed_pipe(u8::from(failed));
    if arguments.json {
        output::print_json(&as_json(&report))
    } else {
        output::print(as_text(&report))
    }?;
    Ok(if failed { Outcome::Failed } else { Outcome::Done })
}
