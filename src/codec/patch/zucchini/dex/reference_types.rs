//! The 42 types of reference in a DEX file, in the order in which a patch corrects them.

use std::ops::RangeInclusive;

use super::{
    code::Opcodes,
    tables::{
        ANNOTATION_SET_LISTS, ANNOTATION_SETS, CALL_SITES, CLASSES, FIELDS, Lists, METHOD_HANDLES,
        METHODS, PROTOS, STRINGS, TYPE_LISTS, TYPES, Table,
    },
};

pub struct ReferenceType {
    pub pool: u8,
    pub value: Value,
    /// The size of the value in bytes.
    pub width: usize,
    pub site: Site,
}

/// What the stored number means.
#[derive(Clone, Copy)]
pub enum Value {
    Index(Table),
    Offset,
    /// A signed number of units from the start of the instruction.
    Branch,
}

/// What the references of a type are in. Each `u32` is a distance from the start of that.
pub enum Site {
    Item(Table, u32),
    Entry(Lists),
    Directory,
    Annotation(AnnotationList, u32),
    /// The member of each method handle whose kind is in the range.
    Handle(RangeInclusive<u16>),
    Operand(&'static [(Opcodes, u32)]),
}

/// The lists of an annotations directory, in their order.
#[derive(Clone, Copy)]
pub enum AnnotationList {
    Fields,
    Methods,
    Parameters,
}

/// The kinds of method handle that access a field, and those that invoke a method.
pub const ACCESSING_KINDS: RangeInclusive<u16> = 0..=3;
pub const INVOKING_KINDS: RangeInclusive<u16> = 4..=8;

const CONST_STRING: Opcodes = &[0x1a..=0x1a];
const CONST_STRING_JUMBO: Opcodes = &[0x1b..=0x1b];
const WITH_TYPE: Opcodes = &[0x1c..=0x1c, 0x1f..=0x20, 0x22..=0x25];
const CONST_METHOD_TYPE: Opcodes = &[0xff..=0xff];
const INVOKE_POLYMORPHIC: Opcodes = &[0xfa..=0xfb];
const FIELD_ACCESS: Opcodes = &[0x52..=0x6d];
const INVOKE: Opcodes = &[0x6e..=0x72, 0x74..=0x78, 0xfa..=0xfb];
const INVOKE_CUSTOM: Opcodes = &[0xfc..=0xfd];
const CONST_METHOD_HANDLE: Opcodes = &[0xfe..=0xfe];
const SHORT_BRANCH: Opcodes = &[0x28..=0x28];
const BRANCH: Opcodes = &[0x29..=0x29, 0x32..=0x3d];
const LONG_BRANCH: Opcodes = &[0x26..=0x26, 0x2a..=0x2c];

const fn index(pool: u8, table: Table, width: usize, site: Site) -> ReferenceType {
    ReferenceType { pool, value: Value::Index(table), width, site }
}

const fn offset(pool: u8, site: Site) -> ReferenceType {
    ReferenceType { pool, value: Value::Offset, width: 4, site }
}

const fn branch(pool: u8, width: usize, site: Site) -> ReferenceType {
    ReferenceType { pool, value: Value::Branch, width, site }
}

pub static REFERENCE_TYPES: [ReferenceType; 42] = {
    use Site::{Annotation, Directory, Entry, Handle, Item, Operand};
    [
        index(0, STRINGS, 4, Item(TYPES, 0)),
        index(0, STRINGS, 4, Item(PROTOS, 0)),
        index(0, STRINGS, 4, Item(FIELDS, 4)),
        index(0, STRINGS, 4, Item(METHODS, 4)),
        index(0, STRINGS, 4, Item(CLASSES, 16)),
        index(0, STRINGS, 2, Operand(&[(CONST_STRING, 2)])),
        index(0, STRINGS, 4, Operand(&[(CONST_STRING_JUMBO, 2)])),
        index(1, TYPES, 4, Item(PROTOS, 4)),
        index(1, TYPES, 2, Item(FIELDS, 0)),
        index(1, TYPES, 2, Item(FIELDS, 2)),
        index(1, TYPES, 2, Item(METHODS, 0)),
        index(1, TYPES, 4, Item(CLASSES, 0)),
        index(1, TYPES, 4, Item(CLASSES, 8)),
        index(1, TYPES, 2, Entry(TYPE_LISTS)),
        index(1, TYPES, 2, Operand(&[(WITH_TYPE, 2)])),
        index(2, PROTOS, 2, Operand(&[(CONST_METHOD_TYPE, 2), (INVOKE_POLYMORPHIC, 6)])),
        index(2, PROTOS, 2, Item(METHODS, 2)),
        index(3, FIELDS, 2, Operand(&[(FIELD_ACCESS, 2)])),
        index(3, FIELDS, 2, Handle(ACCESSING_KINDS)),
        index(3, FIELDS, 4, Annotation(AnnotationList::Fields, 0)),
        index(4, METHODS, 2, Operand(&[(INVOKE, 2)])),
        index(4, METHODS, 2, Handle(INVOKING_KINDS)),
        index(4, METHODS, 4, Annotation(AnnotationList::Methods, 0)),
        index(4, METHODS, 4, Annotation(AnnotationList::Parameters, 0)),
        index(5, CALL_SITES, 2, Operand(&[(INVOKE_CUSTOM, 2)])),
        index(6, METHOD_HANDLES, 2, Operand(&[(CONST_METHOD_HANDLE, 2)])),
        // These lead to type lists.
        offset(7, Item(PROTOS, 8)),
        offset(7, Item(CLASSES, 12)),
        // These lead to lists of annotation sets, and then to annotation sets.
        offset(8, Annotation(AnnotationList::Parameters, 4)),
        offset(9, Entry(ANNOTATION_SET_LISTS)),
        offset(9, Directory),
        offset(9, Annotation(AnnotationList::Fields, 4)),
        offset(9, Annotation(AnnotationList::Methods, 4)),
        // This leads to class data.
        offset(10, Item(CLASSES, 24)),
        branch(11, 1, Operand(&[(SHORT_BRANCH, 1)])),
        branch(11, 2, Operand(&[(BRANCH, 2)])),
        branch(11, 4, Operand(&[(LONG_BRANCH, 2)])),
        // These lead to string data, annotations, static values, directories and call sites.
        offset(12, Item(STRINGS, 0)),
        offset(13, Entry(ANNOTATION_SETS)),
        offset(14, Item(CLASSES, 28)),
        offset(15, Item(CLASSES, 20)),
        offset(16, Item(CALL_SITES, 0)),
    ]
};
