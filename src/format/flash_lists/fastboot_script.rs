//! Scripts that run fastboot, such as `flash_all.sh` and `flash-all.bat`. They are only read as text.

use bstr::ByteSlice;

use super::fastboot_info::flash_command;
use crate::{
    error::Result,
    format::{flash_list::Step, read_list_text},
    source::Src,
};

/// The ways in which a script says "the folder that I am in", once its quotes are gone.
const OWN_FOLDER: [&str; 4] = ["`dirname $0`", "$(dirname $0)", "${0%/*}", "%~dp0"];
/// The arguments of the script, which it passes on as options.
const OWN_ARGUMENTS: [&str; 3] = ["$*", "$@", "%*"];

/// Stands for a space between double quotes until the line has been cut into words.
const QUOTED_SPACE: &str = "\x01";

/// Other scripts flash a file of the user's choice, which says nothing of the package.
pub fn is_list(name: &[u8]) -> bool {
    let name = name.to_str_lossy().to_lowercase().replace(['-', '_'], "");
    let is_script = [".sh", ".bat", ".cmd"].iter().any(|suffix| name.ends_with(suffix));
    is_script && (name.starts_with("flashall") || name.starts_with("flashbase"))
}

pub fn parse(source: &Src) -> Result<Vec<Step>> {
    // A backslash after a word is the end of a folder's name in a batch file, and joins no lines.
    let text = read_list_text(source)?.replace("\r\n", "\n").replace(" \\\n", " ");
    let mut steps = Vec::new();
    for line in text.split(['\n', '\r']).filter(|line| !is_comment(line)) {
        let line = without_own_folder(line);
        let code = line.split(" #").next().unwrap_or_default();
        for command in code.split(['&', '|', ';']) {
            steps.extend(parse_command(command));
        }
    }
    Ok(steps)
}

fn is_comment(line: &str) -> bool {
    let first = line.split_whitespace().next().unwrap_or_default().trim_start_matches('@');
    first.starts_with('#') || first.starts_with("::") || first.eq_ignore_ascii_case("rem")
}

/// `line` without its quotes, and with `./` for the folder of the script.
fn without_own_folder(line: &str) -> String {
    let mut line = without_quotes(line);
    for spelling in OWN_FOLDER {
        let mut replaced = String::new();
        let mut end = 0;
        // Neither change moves a byte, so what is found here has the same place in `line`.
        let searched = line.to_ascii_lowercase().replace(QUOTED_SPACE, " ");
        for (start, _) in searched.match_indices(spelling) {
            replaced.push_str(&line[end..start]);
            replaced.push_str("./");
            end = start + spelling.len();
        }
        line = replaced + &line[end..];
    }
    line
}

fn without_quotes(line: &str) -> String {
    let mut bare = String::new();
    for (index, part) in line.split('"').enumerate() {
        let is_quoted = index % 2 == 1;
        bare.push_str(&if is_quoted { part.replace(' ', QUOTED_SPACE) } else { part.into() });
    }
    bare.replace('\'', "")
}

/// `command` up to its first redirection, and without the bracket that closes a block.
fn without_ending(command: &str) -> &str {
    let Some((command, _)) = command.split_once(['<', '>']) else {
        return command.trim_end().trim_end_matches(')');
    };
    command.strip_suffix(" 2").or(command.strip_suffix(" 1")).unwrap_or(command)
}

fn parse_command(command: &str) -> Option<Step> {
    let words = without_ending(command).split_whitespace();
    let words: Vec<_> = words.map(|word| word.replace(QUOTED_SPACE, " ")).collect();
    let words: Vec<_> =
        words.iter().map(String::as_str).filter(|word| !OWN_ARGUMENTS.contains(word)).collect();
    let program = words.iter().position(|word| is_fastboot(word))?;
    if words[..program].iter().any(|word| word.to_lowercase().contains("echo")) {
        return None;
    }
    let step = flash_command(&words[program + 1..])?;
    // What any other variable holds is known only when the script runs.
    let has_variable =
        [&step.partition, &step.file].iter().any(|word| word.contains(['$', '%', '`', '!']));
    if has_variable { None } else { Some(step) }
}

/// The program may have a path, or be a variable that is named after it.
fn is_fastboot(word: &str) -> bool {
    let name = word.rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
    matches!(name.trim_matches(['@', '$', '%', '{', '}', '(']), "fastboot" | "fastboot.exe")
}
