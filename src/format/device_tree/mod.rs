//! Device trees, and the tables and lists that they come in.

pub mod appended;
pub mod dt_table;
pub mod dtb_list;
pub mod dts;
pub mod fdt;
pub mod qcdt;
