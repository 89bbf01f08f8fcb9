//! Public keys, and RSA and ECDSA signatures over digests.

use der::{Decode, Encode, Reader, SliceReader, Tag, Tagged, asn1::AnyRef};
use p256::ecdsa::{self, signature::hazmat::PrehashVerifier};
use rsa::{
    BoxedUint, Pkcs1v15Sign, PublicKey as RsaKey, pkcs1::DecodeRsaPublicKey, traits::PublicKeyParts,
};

use super::digest::Algorithm;
use crate::error::{Error, Result};

/// The key sizes that Verified Boot uses.
const RSA_BITS: std::ops::RangeInclusive<usize> = 2048..=8192;

/// The contents of the object identifiers of the digests.
const DIGEST_IDS: [(Algorithm, &[u8]); 3] = [
    (Algorithm::Sha1, &[0x2b, 0x0e, 3, 2, 0x1a]),
    (Algorithm::Sha256, &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, 1]),
    (Algorithm::Sha512, &[0x60, 0x86, 0x48, 1, 0x65, 3, 4, 2, 3]),
];

pub enum PublicKey {
    Rsa(RsaKey),
    P256(ecdsa::VerifyingKey),
}

/// The values inside a DER sequence or set.
///
/// Only the structure is followed. Old Android certificates break rules that a full X.509 parser
/// enforces, and nothing but the key matters here.
fn children(value: AnyRef<'_>) -> Option<Vec<AnyRef<'_>>> {
    let mut reader = SliceReader::new(value.value()).ok()?;
    let mut values = Vec::new();
    while !reader.is_finished() {
        values.push(AnyRef::decode(&mut reader).ok()?);
    }
    Some(values)
}

impl PublicKey {
    /// Reads the key from an X.509 certificate or a bare public key, in PEM or DER.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let pem = pem::parse(bytes).ok();
        let der = pem.as_ref().map_or(bytes, pem::Pem::contents);
        let key = match AnyRef::from_der(der) {
            Ok(top) => Self::from_key_info(top).or_else(|| Self::from_certificate(top)),
            Err(_) => None,
        };
        key.ok_or_else(|| {
            error!(Damaged, "it is not a certificate or public key for RSA or ECDSA P-256")
        })
    }

    fn from_certificate(certificate: AnyRef) -> Option<Self> {
        let fields = children(*children(certificate)?.first()?)?;
        // The signature algorithm, issuer, validity and subject come before the key.
        Self::from_key_info(fields.into_iter().filter(|field| field.tag() == Tag::Sequence).nth(4)?)
    }

    fn from_key_info(info: AnyRef) -> Option<Self> {
        let [_, bits] = children(info)?[..] else { return None };
        let key = bits.value().strip_prefix(&[0])?;
        if let Ok(key) = RsaKey::from_pkcs1_der(key) {
            return Some(Self::Rsa(key));
        }
        ecdsa::VerifyingKey::from_sec1_bytes(key).ok().map(Self::P256)
    }

    /// An RSA key with the exponent 65537.
    pub fn from_modulus(modulus: &[u8]) -> Result<Self> {
        let key = RsaKey::new_with_size_limits(
            BoxedUint::from_be_slice_vartime(modulus),
            BoxedUint::from(65537_u32),
            RSA_BITS,
        );
        key.map(Self::Rsa).map_err(|_| error!(Damaged, "the public key is not valid"))
    }

    /// Whether `signature` signs `digest`: PKCS #1 v1.5 for RSA, DER for ECDSA.
    pub fn verifies(&self, algorithm: Algorithm, digest: &[u8], signature: &[u8]) -> bool {
        match self {
            Self::Rsa(key) => digest_info(algorithm, digest).is_some_and(|info| {
                signature.len() == key.size()
                    && key.verify(Pkcs1v15Sign::new_unprefixed(), &info, signature).is_ok()
            }),
            Self::P256(key) => ecdsa::Signature::from_der(signature)
                .is_ok_and(|signature| key.verify_prehash(digest, &signature).is_ok()),
        }
    }
}

fn wrap(tag: Tag, contents: &[u8]) -> Option<Vec<u8>> {
    AnyRef::new(tag, contents).ok()?.to_der().ok()
}

/// What an RSA signature wraps a digest in (RFC 8017, section 9.2).
fn digest_info(algorithm: Algorithm, digest: &[u8]) -> Option<Vec<u8>> {
    let id = wrap(Tag::ObjectIdentifier, DIGEST_IDS.iter().find(|known| known.0 == algorithm)?.1)?;
    let identifier = wrap(Tag::Sequence, &[id, wrap(Tag::Null, &[])?].concat())?;
    wrap(Tag::Sequence, &[identifier, wrap(Tag::OctetString, digest)?].concat())
}

/// The first signer of a detached PKCS #7 signature.
pub struct SignedData {
    pub algorithm: Algorithm,
    pub signature: Vec<u8>,
    /// The key of the first certificate that the signature carries.
    pub key: Option<PublicKey>,
}

/// The fields of the SignedData in `der`, and those of its first SignerInfo (RFC 2315, section 9).
fn signed_data_fields(der: &[u8]) -> Option<(Vec<AnyRef<'_>>, Vec<AnyRef<'_>>)> {
    let content = *children(AnyRef::from_der(der).ok()?)?.get(1)?;
    let fields = children(*children(content)?.first()?)?;
    let signer = children(*children(*fields.last()?)?.first()?)?;
    Some((fields, signer))
}

fn not_pkcs7() -> Error {
    error!(Damaged, "the signature is not valid PKCS #7")
}

impl SignedData {
    pub fn parse(der: &[u8]) -> Result<Self> {
        let (fields, signer) = signed_data_fields(der).ok_or_else(not_pkcs7)?;
        let certificates = fields.iter().find(|field| field.tag().is_context_specific());
        let key =
            certificates.and_then(|list| PublicKey::from_certificate(*children(*list)?.first()?));
        let [_version, _issuer, digest, rest @ ..] = &signer[..] else { return Err(not_pkcs7()) };
        let id =
            children(*digest).and_then(|it| Some(it.first()?.value())).ok_or_else(not_pkcs7)?;
        let signature = rest.iter().find(|field| field.tag() == Tag::OctetString);
        let signature = signature.ok_or_else(not_pkcs7)?.value();
        let has_attributes = rest[0].tag().is_context_specific();
        ensure!(
            !has_attributes,
            Damaged,
            "the signature has signed attributes, which recovery does not accept"
        );
        let known = DIGEST_IDS.iter().find(|known| known.1 == id);
        let (algorithm, _) =
            known.ok_or_else(|| error!(Damaged, "the signature names an unknown digest"))?;
        Ok(Self { algorithm: *algorithm, signature: signature.to_vec(), key })
    }
}
