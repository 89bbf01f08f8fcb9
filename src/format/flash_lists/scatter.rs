//! MediaTek's scatter file, such as `MT6771_Android_scatter.txt`: lines of `key: value`.

use bstr::ByteSlice;

use crate::{
    error::Result,
    format::{flash_list::Step, read_list_text},
    source::Src,
};

/// What the oldest scatter files call partitions that everybody knows by another name.
const OLD_NAMES: [(&str, &str); 4] =
    [("BOOTIMG", "boot"), ("ANDROID", "system"), ("USRDATA", "userdata"), ("UBOOT", "lk")];

pub fn is_list(name: &[u8]) -> bool {
    is_scatter_file(name, ".txt")
}

/// Some names go on after the word, as `MT6589_Android_scatter_emmc.txt` does.
pub(super) fn is_scatter_file(name: &[u8], suffix: &str) -> bool {
    let name = name.to_str_lossy().to_lowercase();
    name.ends_with(suffix) && name.split(['_', '-', '.', ' ']).any(|word| word == "scatter")
}

/// The step for one entry, unless it has no file. `is_download` is only a tick box in the tool.
pub(super) fn step(partition: &str, file: &str) -> Option<Step> {
    if partition.is_empty() || file.is_empty() || file.eq_ignore_ascii_case("NONE") {
        return None;
    }
    let old_name = OLD_NAMES.iter().find(|(old, _)| old.eq_ignore_ascii_case(partition));
    Some(Step::new(old_name.map_or(partition, |(_, name)| name), file))
}

/// The form before this one has only addresses, and gives no step.
pub fn parse(source: &Src) -> Result<Vec<Step>> {
    let text = read_list_text(source)?;
    let mut steps = Vec::new();
    let mut partition = "";
    let mut file = "";
    for line in text.split(['\n', '\r']) {
        let line = line.trim().trim_start_matches('-');
        let Some((key, value)) = line.split_once(':') else { continue };
        let value = value.trim().trim_matches('"');
        match &*key.trim().to_lowercase() {
            "partition_index" => {
                steps.extend(step(partition, file));
                (partition, file) = ("", "");
            }
            "partition_name" => partition = value,
            "file_name" => file = value,
            _ => {}
        }
    }
    steps.extend(step(partition, file));
    Ok(steps)
}
