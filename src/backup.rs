//! The backup file format, with a streaming writer and reader.
//!
//! ```text
//! attp backup 1\n
//! the header, as a line of JSON
//! items, each after its length in 4 bytes, big-endian; then a length of 0
//! the signed SHA-256 of all the above, as a line of JSON
//! ```

use std::io::{self, BufRead, ErrorKind, Read, Write};

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::clock::Time;
use crate::crypto::{self, PublicKey, Signer, signed_json};
use crate::store::{DumpItem, FORMAT_VERSION};
use crate::text::printable;

const MAGIC: &str = "attp backup ";
const FILE_VERSION: &str = "1";
const MAX_LINE_BYTES: u64 = 1 << 16;
const MAX_ITEM_BYTES: u32 = 1 << 26;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackupHeader {
    /// The store's format version, which determines how the items are interpreted.
    format: u32,
    /// The backup holds every write that was acknowledged before this time.
    pub started_at: Time,
    /// The public JWK of the key that signs the file.
    signing_key: Value,
    pub passport_kid: String,
}

pub struct BackupWriter<W> {
    out: W,
    hash: Context,
}

/// Iterates over a backup's items. It ends with an error if the file is incomplete or does not
/// match its signature.
pub struct BackupReader<R> {
    source: HashingReader<R>,
    key: PublicKey,
    ended: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    #[error("is not a backup made by `attp backup`; unpack or decrypt it first")]
    NotABackup,
    #[error("has {0}, which this build cannot read; restore it with the release that made it")]
    UnsupportedVersion(String),
    #[error("is cut off")]
    Truncated,
    #[error("was damaged or changed after it was made")]
    Corrupted,
    #[error("cannot be read: {0}")]
    Unreadable(io::Error),
}

/// Hashes every byte that is read through it.
struct HashingReader<R> {
    inner: R,
    hash: Context,
}

impl BackupHeader {
    pub fn new(started_at: Time, signer: &dyn Signer, passport_kid: &str) -> Self {
        Self {
            format: FORMAT_VERSION,
            started_at,
            signing_key: signer.public_jwk(),
            passport_kid: passport_kid.into(),
        }
    }
}

impl<W: Write> BackupWriter<W> {
    pub fn begin(out: W, header: &BackupHeader) -> io::Result<Self> {
        let hash = Context::new(&SHA256);
        let mut writer = Self { out, hash };
        writer.write_hashed(format!("{MAGIC}{FILE_VERSION}\n{}\n", json!(header)).as_bytes())?;
        Ok(writer)
    }

    pub fn write_item(&mut self, item: &DumpItem) -> io::Result<()> {
        let encoded = item.encode()?;
        let length = u32::try_from(encoded.len()).unwrap_or(u32::MAX);
        if length > MAX_ITEM_BYTES {
            let name = &item.name;
            return Err(io::Error::other(format!("{name:?} is larger than 64 MiB")));
        }
        self.write_hashed(&length.to_be_bytes())?;
        self.write_hashed(&encoded)
    }

    pub fn finish(mut self, signer: &dyn Signer) -> io::Result<()> {
        self.write_hashed(&[0; 4])?;
        let statement = json!({"backupSha256": hex::encode(self.hash.finish())});
        let signed = signed_json::sign(signer, &statement).map_err(io::Error::other)?;
        writeln!(self.out, "{signed}")?;
        self.out.flush()
    }

    fn write_hashed(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.out.write_all(bytes)
    }
}

impl<R: BufRead> BackupReader<R> {
    /// Reads the header. The signature is at the end of the file, so neither the header nor any
    /// item can be trusted until the iterator has finished without an error.
    pub fn open(inner: R) -> Result<(BackupHeader, Self), BackupError> {
        let hash = Context::new(&SHA256);
        let mut source = HashingReader { inner, hash };
        if source.read_bytes(MAGIC.len() as u32).ok().as_deref() != Some(MAGIC.as_bytes()) {
            return Err(BackupError::NotABackup);
        }
        let version = source.read_line()?;
        if version != FILE_VERSION.as_bytes() {
            let version = printable(&String::from_utf8_lossy(&version), 20);
            return Err(BackupError::UnsupportedVersion(format!(
                "the file version {version}"
            )));
        }
        let header: BackupHeader =
            serde_json::from_slice(&source.read_line()?).or(Err(BackupError::Corrupted))?;
        if header.format != FORMAT_VERSION {
            return Err(BackupError::UnsupportedVersion(format!(
                "data in format {}",
                header.format
            )));
        }
        let key = PublicKey::from_jwk(&header.signing_key).or(Err(BackupError::Corrupted))?;
        let ended = false;
        Ok((header, Self { source, key, ended }))
    }

    /// The key that the header names as the file's signer.
    pub fn signing_key(&self) -> &PublicKey {
        &self.key
    }

    fn read_item(&mut self) -> Result<Option<DumpItem>, BackupError> {
        let length = self
            .source
            .read_bytes(4)?
            .try_into()
            .or(Err(BackupError::Truncated))?;
        match u32::from_be_bytes(length) {
            0 => self.verify_trailer().map(|()| None),
            length @ ..=MAX_ITEM_BYTES => {
                let item = DumpItem::decode(&self.source.read_bytes(length)?);
                item.map(Some).ok_or(BackupError::Corrupted)
            }
            _ => Err(BackupError::Corrupted),
        }
    }

    fn verify_trailer(&mut self) -> Result<(), BackupError> {
        let hash = hex::encode(self.source.hash.clone().finish());
        let signed: Map<String, Value> =
            serde_json::from_slice(&self.source.read_line()?).or(Err(BackupError::Corrupted))?;
        // `is_signed_by` accepts several base64 forms. Require the one that the writer uses, so
        // that any changed byte is detected.
        let signature = signed.get("signature").and_then(Value::as_str);
        let is_intact = signature.and_then(crypto::from_base64url).is_some()
            && signed
                .get("backupSha256")
                .is_some_and(|claimed| *claimed == hash)
            && signed_json::is_signed_by(&self.key, &signed)
            && self.source.inner.fill_buf()?.is_empty();
        is_intact.then_some(()).ok_or(BackupError::Corrupted)
    }
}

impl<R: BufRead> Iterator for BackupReader<R> {
    type Item = Result<DumpItem, BackupError>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.read_item().transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}

impl<R: BufRead> HashingReader<R> {
    fn read_bytes(&mut self, length: u32) -> Result<Vec<u8>, BackupError> {
        let mut bytes = vec![0; length as usize];
        self.inner.read_exact(&mut bytes)?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    fn read_line(&mut self) -> Result<Vec<u8>, BackupError> {
        let mut line = Vec::new();
        Read::take(&mut self.inner, MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        self.hash.update(&line);
        match line.pop() {
            Some(b'\n') => Ok(line),
            _ if self.inner.fill_buf()?.is_empty() => Err(BackupError::Truncated),
            _ => Err(BackupError::Corrupted),
        }
    }
}

impl From<io::Error> for BackupError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof => Self::Truncated,
            _ => Self::Unreadable(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::crypto::SoftwareKey;
    use crate::store::{DumpItemKind, Partition};

    fn file(items: &[DumpItem], named: &SoftwareKey, signer: &SoftwareKey) -> Vec<u8> {
        let mut bytes = Vec::new();
        let header = BackupHeader::new(Time::from_ms(1), named, "kid");
        let mut writer = BackupWriter::begin(&mut bytes, &header).unwrap();
        items
            .iter()
            .for_each(|item| writer.write_item(item).unwrap());
        writer.finish(signer).unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<DumpItem>, BackupError> {
        BackupReader::open(bytes)?.1.collect()
    }

    fn any_item() -> impl Strategy<Value = DumpItem> {
        let fact = prop_oneof![
            any::<([u8; 8], Option<i64>)>().prop_map(|(version, expires_ms)| {
                DumpItemKind::Record {
                    version,
                    expires_ms,
                }
            }),
            Just(DumpItemKind::NoRecord),
            any::<u64>().prop_map(|position| DumpItemKind::Entry { position }),
            any::<(String, bool)>()
                .prop_map(|(member, present)| DumpItemKind::Member { member, present }),
        ];
        (any::<(String, Vec<u8>)>(), fact).prop_map(|((name, bytes), fact)| DumpItem {
            partition: Partition::for_key(&name),
            name,
            fact,
            bytes,
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn a_file_reads_back_and_no_cut_or_change_passes(
            items in prop::collection::vec(any_item(), 0..5),
            place: prop::sample::Index,
            flip in 1..=u8::MAX,
        ) {
            let key = SoftwareKey::generate_p256().unwrap();
            let mut bytes = file(&items, &key, &key);
            prop_assert_eq!(read(&bytes).unwrap(), items);
            prop_assert!(read(&[&bytes[..], &[flip]].concat()).is_err());
            let place = place.index(bytes.len());
            prop_assert!(read(&bytes[..place]).is_err());
            bytes[place] ^= flip;
            prop_assert!(read(&bytes).is_err());
        }
    }

    #[test]
    fn a_refusal_names_its_cause() {
        let [key, other] = [(); 2].map(|()| SoftwareKey::generate_p256().unwrap());
        let whole = String::from_utf8(file(&[], &key, &key)).unwrap();
        for (bytes, cause) in [
            (file(&[], &key, &other), "changed"),
            (
                format!("{}==\"}}\n", whole.trim_end_matches(['"', '}', '\n'])).into(),
                "changed",
            ),
            (whole.trim_end().into(), "cut off"),
            (whole.replace("backup 1", "backup 2").into(), "version 2"),
            (whole.replace("at\":1", "at\":9").into(), "format 9"),
            (b"\x1f\x8b".into(), "unpack"),
        ] {
            let message = read(&bytes).unwrap_err().to_string();
            assert!(message.contains(cause), "{message}");
        }
    }
}
