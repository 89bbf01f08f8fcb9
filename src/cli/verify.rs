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
        verify::{Finding, Fingerprint, Progress, Report, Settings, verify},
    },
};

const CAVEAT: &str = "A match with an enclosed key or checksum shows integrity, not origin: \
    whoever changed the data could have replaced those too.";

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
                "sha256": file.sha256.as_deref().map(hex),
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
        "fwmount_version": env!("CARGO_PKG_VERSION"),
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

fn as_text(report: &Report, has_fingerprints: bool) -> String {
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
        .filter(|(_, files)| has_fingerprints && !files.is_empty())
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
    let is_unchecked = count(report, "not checked") == report.findings.len();
    line(if is_unchecked { NOTHING_CHECKED } else { CAVEAT });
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
    let settings = Settings { key, takes_fingerprints: !arguments.no_fingerprints };
    let report = verify(&tree, settings, &bar)?;
    bar.finish_and_clear();
    let failed = count(&report, "failed") > 0;
    // A reader that stops early must not turn a failure into success.
    output::set_status_on_closed_pipe(u8::from(failed));
    if arguments.json {
        output::print_json(&as_json(&report))
    } else {
        output::print(as_text(&report, !arguments.no_fingerprints))
    }?;
    Ok(if failed { Outcome::Failed } else { Outcome::Done })
}
