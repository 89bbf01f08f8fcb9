//! The character set of stored names that are not UTF-8.

use bstr::ByteSlice;
use oem_cp::code_table::DECODING_TABLE_CP_MAP;

use crate::error::Result;

#[derive(Clone, Copy, Debug)]
pub enum NameEncoding {
    /// A DOS code page, by number.
    Dos(u16),
    Web(&'static encoding_rs::Encoding),
}

impl NameEncoding {
    /// From a WHATWG label such as `shift_jis`, or a code page such as `cp437`.
    pub fn for_label(label: &str) -> Result<Self> {
        let label = label.to_ascii_lowercase();
        let page = label.trim_start_matches("cp").trim_start_matches("ibm").parse::<u16>().ok();
        let web = match page {
            Some(932) => Some(encoding_rs::SHIFT_JIS),
            Some(936) => Some(encoding_rs::GBK),
            Some(949) => Some(encoding_rs::EUC_KR),
            Some(950) => Some(encoding_rs::BIG5),
            _ => encoding_rs::Encoding::for_label_no_replacement(label.as_bytes()),
        };
        let dos = page.filter(|page| DECODING_TABLE_CP_MAP.get(page).is_some());
        web.map(Self::Web).or(dos.map(Self::Dos)).ok_or_else(|| {
            error!(
                InvalidInput,
                "`{label}` is no known encoding; try cp437, cp866, shift_jis, gbk or euc-kr"
            )
        })
    }

    pub fn decode(self, name: &[u8]) -> String {
        match self {
            Self::Web(encoding) => encoding.decode_without_bom_handling(name).0.into_owned(),
            Self::Dos(page) => match DECODING_TABLE_CP_MAP.get(&page) {
                Some(table) => table.decode_string_lossy(name),
                None => name.to_str_lossy().into_owned(),
            },
        }
    }
}
