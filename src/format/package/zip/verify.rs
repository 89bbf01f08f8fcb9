//! The checks of a zip: member CRCs, and for an OTA its properties and whole-file signature.

use std::{mem::offset_of, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use bstr::ByteSlice;
use zerocopy::{FromBytes, little_endian::U16};

use super::{
    Zip,
    ota::{self, PROPERTY_FILE_KEYS},
    records::{END_MAGIC, RawEnd},
};
use crate::{
    codec::{
        digest::{Algorithm, crc32_of_source},
        signature::{PublicKey, SignedData},
    },
    error::{Context, Result},
    format::{
        Report,
        archive::Members,
        check::{Check, Signer, Verdict, Verifier},
        files::Kind,
        package::{ota_metadata::METADATA, payload::header::RawHeader},
    },
    limits::MIB,
    source::{Fields, Slicing, Src},
};

/// The folders in which an OTA may have a payload.
const PAYLOAD_FOLDERS: [&str; 2] = ["", "secondary/"];

const FOOTER_SIZE: usize = size_of::<RawFooter>();
const FOOTER_MARKER: [u8; 2] = [0xff, 0xff];

/// The last bytes of a signed zip's comment. A PKCS #7 signature precedes them.
#[derive(FromBytes)]
#[repr(C)]
struct RawFooter {
    /// How far before the end of the comment the signature starts.
    signature_start: U16,
    marker: [u8; 2],
    comment_size: U16,
}

/// The key of the certificate that an OTA carries.
pub fn enclosed_signer(zip: &Zip) -> Option<Signer> {
    let member = zip.find("META-INF/com/android/otacert")?;
    let bytes = member.open(&zip.source, &zip.env).and_then(|cert| cert.read_all("otacert", MIB));
    let key = bytes.and_then(|bytes| PublicKey::parse(&bytes)).map(Arc::new);
    Some(Signer { key, enclosed: true })
}

pub fn checks(zip: &Arc<Zip>, verifier: &Verifier) -> Vec<Check> {
    let mut checks = Vec::new();
    for (index, member) in (0..).zip(&zip.members) {
        if member.stat().kind != Kind::Directory {
            let (zip, name) = (zip.clone(), member.name.to_str_lossy());
            checks.push(Check::new("zip-crc", name, member.size, move || crc(&zip, index)));
        }
    }
    let is_ota = [METADATA, "payload.bin", "META-INF/com/google/android/update-binary"]
        .iter()
        .any(|name| zip.find(name).is_some());
    if is_ota {
        for key in PROPERTY_FILE_KEYS {
            let zip = zip.clone();
            checks
                .push(Check::new("ota-property-files", key, 0, move || property_files(&zip, key)));
        }
    }
    for folder in PAYLOAD_FOLDERS {
        let Some(payload) = zip.find(&format!("{folder}payload.bin")) else { continue };
        let (zip, subject) = (zip.clone(), format!("{folder}payload_properties.txt"));
        checks.push(Check::new("payload-properties", subject, payload.size, move || {
            payload_properties(&zip, folder)
        }));
    }
    if is_ota || zip.is_signed() {
        let bytes = zip.source.known_len().unwrap_or(0);
        let (zip, verifier) = (zip.clone(), verifier.clone());
        let check = Check::new("zip-signature", "", bytes, move || signature(&zip, &verifier));
        checks.push(check.using_certificate());
    }
    checks
}

fn crc(zip: &Zip, index: u32) -> Result<Verdict> {
    let member = &zip.members[index as usize];
    member.check_local_header(&zip.source)?;
    let found = crc32_of_source(&*zip.open(index)?)?;
    Ok(Verdict::compare("CRC-32", &found.to_be_bytes(), &member.crc32.to_be_bytes()))
}

fn property_files(zip: &Zip, key: &str) -> Result<Verdict> {
    let metadata = ota::properties(zip, METADATA)?.unwrap_or_default();
    let Some(items) = ota::value(&metadata, key) else {
        return Verdict::not_checked("the metadata lacks this key");
    };
    Ok(match &ota::disagreements(zip, items)?[..] {
        [] => Verdict::Passed("the offsets and sizes are those of the zip".into()),
        problems => Verdict::Failed(problems.join("; ")),
    })
}

fn payload_properties(zip: &Zip, folder: &str) -> Result<Verdict> {
    let properties = ota::properties(zip, &format!("{folder}payload_properties.txt"))?;
    let payload = zip.find(&format!("{folder}payload.bin"));
    let Some((properties, member)) = properties.zip(payload) else {
        return Verdict::not_checked("the file is absent");
    };
    let payload = member.open(&zip.source, &zip.env)?;
    let head = payload.read_record::<RawHeader>(0)?.metadata_size();
    let real = [
        ("FILE_SIZE", member.size.to_string()),
        ("METADATA_SIZE", head.to_string()),
        ("METADATA_HASH", base64_sha256(&payload, head)?),
        ("FILE_HASH", base64_sha256(&payload, member.size)?),
    ];
    let mut agreeing = Vec::new();
    for (key, found) in real {
        let Some(declared) = ota::value(&properties, key) else { continue };
        if declared != found {
            let problem = format!("{key} is {declared}, but payload.bin gives {found}");
            return Ok(Verdict::Failed(problem));
        }
        agreeing.push(key);
    }
    if agreeing.is_empty() {
        return Verdict::not_checked("the file gives no size or hash");
    }
    Ok(Verdict::Passed(format!("{} agree with payload.bin", agreeing.join(", "))))
}

fn base64_sha256(payload: &Src, len: u64) -> Result<String> {
    let digest = Algorithm::Sha256.of_source(&[], &*payload.slice("zip", 0, len))?;
    Ok(BASE64_STANDARD.encode(digest))
}

/// A signed zip's comment has a mark at each end. Either is enough, so that damage to one does not
/// pass for "unsigned".
pub fn looks_signed(comment: &[u8]) -> bool {
    comment.starts_with(b"signed by SignApk")
        || RawFooter::read_from_suffix(comment)
            .is_ok_and(|(_, footer)| footer.marker == FOOTER_MARKER)
}

/// Checks the signature over the whole file, which is in the comment.
fn signature(zip: &Zip, verifier: &Verifier) -> Result<Verdict> {
    let Some(end) = zip.end.as_ref().filter(|end| looks_signed(&end.comment)) else {
        return Ok(verifier.unsigned("the zip"));
    };
    let comment = &end.comment[..];
    let footer_offset = comment.len() - FOOTER_SIZE;
    let footer: RawFooter = comment.record(footer_offset)?;
    let distance = usize::from(footer.signature_start);
    let sound = footer.marker == FOOTER_MARKER
        && usize::from(footer.comment_size) == comment.len()
        && (FOOTER_SIZE + 1..=comment.len()).contains(&distance);
    ensure!(sound, Damaged, "the signature's footer is damaged");
    ensure!(
        end.record_end() == zip.source.len()?,
        Damaged,
        "there are bytes after the signature, which it does not cover"
    );
    ensure!(
        !comment.contains_str(END_MAGIC),
        Damaged,
        "the comment holds a second end record, which other tools may follow"
    );
    let signed = SignedData::parse(&comment[comment.len() - distance..footer_offset])
        .at(|| "the zip's comment")?;
    let signer = verifier
        .signer
        .clone()
        .or_else(|| signed.key.map(|key| Signer { key: Ok(Arc::new(key)), enclosed: true }));
    let Some(signer) = signer else {
        return Verdict::not_checked("there is no certificate (--cert gives one)");
    };
    // Everything up to the length of the comment is signed.
    let covered = end.offset + offset_of!(RawEnd, comment_length) as u64;
    let digest = signed.algorithm.of_source(&[], &*zip.source.slice("zip", 0, covered))?;
    signer.judge(signed.algorithm, &digest, &[&signed.signature])
}
