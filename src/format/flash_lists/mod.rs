//! The lists in which packages say which file is flashed to which partition.

pub mod fastboot_info;
pub mod fastboot_script;
pub mod flashfile;
pub mod odin;
pub mod scatter;
pub mod scatter_xml;
