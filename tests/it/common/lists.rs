//! Writes flash lists in the shapes that vendors do. An entry is a partition and a file.

pub type Entries<'a> = [(&'a str, &'a str)];

pub fn scatter(entries: &Entries) -> String {
    let mut text = "####\n# file_name: comment.bin\n- general: MTK_PLATFORM_CFG\n  info:\n    - platform: MT0000\n".to_string();
    for (index, (partition, file)) in entries.iter().enumerate() {
        text += &format!(
            "- partition_index: SYS{index}\n  partition_name: {partition}\n  file_name: {file}\n  is_download: false\n\n"
        );
    }
    text
}

pub fn scatter_xml(entries: &Entries) -> String {
    let mut table = String::new();
    for (partition, file) in entries {
        table += &format!(
            "<partition_index name='SYS'>\n<partition_name>{partition}</partition_name>\n<file_name>{file}</file_name>\n</partition_index>\n"
        );
    }
    format!(
        "<root><storage_type name='EMMC'>{table}</storage_type><storage_type name='UFS'>{table}</storage_type></root>"
    )
}

pub fn flashfile(entries: &Entries) -> String {
    let mut steps = "<step operation='erase' partition='cache'/>\n".to_string();
    for (partition, file) in entries {
        steps += &format!("<step filename='{file}' operation='flash' partition='{partition}'/>\n");
    }
    format!("<?xml version='1.0' ?>\n<flashing><steps>\n{steps}</steps></flashing>\n")
}

pub fn shell_script(entries: &Entries) -> String {
    let mut text = "#!/bin/sh\n".to_string();
    for (partition, file) in entries {
        text += &format!(
            "fastboot $* flash {partition} `dirname $0`/{file}\nif [ $? -ne 0 ] ; then echo \"Flash {partition} error\"; exit 1; fi\n"
        );
    }
    text
}

pub fn batch_script(entries: &Entries) -> String {
    let mut text = String::new();
    for (partition, file) in entries {
        let file = file.replace('/', "\\");
        text += &format!(
            "fastboot %* flash {partition} %~dp0{file} || @echo \"Flash error\" && exit /B 1\n"
        );
    }
    text
}

pub fn fastboot_info(entries: &Entries) -> String {
    let mut text = "# A comment\nversion 1\n".to_string();
    for (partition, file) in entries {
        text += &format!("flash {partition} {file}\n");
    }
    text
}

pub type WriteList = fn(&Entries) -> String;

/// The usual name of each kind of list, and what writes it.
pub const KINDS: [(&str, WriteList); 6] = [
    ("MT0000_Android_scatter.txt", scatter),
    ("MT0000_Android_scatter.xml", scatter_xml),
    ("flashfile.xml", flashfile),
    ("flash_all.sh", shell_script),
    ("flash-all.bat", batch_script),
    ("fastboot-info.txt", fastboot_info),
];
