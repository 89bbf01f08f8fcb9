//! AOSP's `fastboot-info.txt`, whose lines are commands of fastboot without the program's name.

use crate::{
    error::Result,
    format::{flash_list::Step, read_list_text},
    source::Src,
};

/// The options of fastboot whose value may be the next word.
const OPTIONS_WITH_VALUE: [&str; 8] = ["-s", "-S", "-i", "-p", "-c", "-b", "-n", "--slot"];

pub fn is_list(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"fastboot-info.txt")
}

pub fn parse(source: &Src) -> Result<Vec<Step>> {
    let mut steps = Vec::new();
    for line in read_list_text(source)?.split(['\n', '\r']) {
        let mut words: Vec<_> =
            line.split_whitespace().take_while(|word| !word.starts_with('#')).collect();
        words.retain(|word| !word.eq_ignore_ascii_case("if-wipe"));
        steps.extend(flash_command(&words));
    }
    Ok(steps)
}

/// The step for the arguments `[OPTIONS] flash [OPTIONS] PARTITION [FILE]` of fastboot.
pub(super) fn flash_command(arguments: &[&str]) -> Option<Step> {
    let mut operands = Vec::new();
    let mut slot = String::new();
    let mut words = arguments.iter().copied();
    while let Some(word) = words.next() {
        let option = word.to_lowercase();
        if option == "--slot" {
            slot = words.next()?.to_lowercase();
        } else if let Some(value) =
            option.strip_prefix("--slot=").or(option.strip_prefix("--slot-"))
        {
            slot = value.into();
        } else if OPTIONS_WITH_VALUE.contains(&word) {
            words.next();
        } else if !word.starts_with('-') {
            operands.push(word);
        }
    }
    let [command, partition, rest @ ..] = &operands[..] else { return None };
    if !command.eq_ignore_ascii_case("flash") {
        return None;
    }
    // A phone comes from the factory with slot a in use, so the other slot is b.
    let suffix = match &*slot {
        "a" => "_a",
        "b" | "other" => "_b",
        "all" => "_ab",
        _ => "",
    };
    let usual_file = format!("{partition}.img");
    let file = rest.first().copied().unwrap_or(&usual_file);
    Some(Step::new(&format!("{partition}{suffix}"), file))
}
