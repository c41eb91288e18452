//! The backup file. It is written and read as a stream.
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
use crate::store::{FORMAT, Item};
use crate::text::printable;

const MAGIC: &str = "attp backup ";
const VERSION: &str = "1";
const MAX_LINE_BYTES: u64 = 1 << 16;
const MAX_ITEM_BYTES: u32 = 1 << 26;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    /// Of the store, which gives the items their meaning.
    format: u32,
    /// It holds everything that was acknowledged before this.
    pub started_at: Time,
    /// The public half, as a JWK. It signs the file.
    signing_key: Value,
    pub passport_kid: String,
}

pub struct Writer<W> {
    out: W,
    hash: Context,
}

/// Yields the items, and then an error unless the file is whole and as it was signed.
pub struct Reader<R> {
    source: Hashed<R>,
    key: PublicKey,
    ended: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("is not a backup made by `attp backup`; unpack or decrypt it first")]
    Foreign,
    #[error("has {0}, which this build cannot read; restore it with the release that made it")]
    Unknown(String),
    #[error("is cut off")]
    CutOff,
    #[error("was damaged or changed after it was made")]
    Altered,
    #[error("cannot be read: {0}")]
    Unreadable(io::Error),
}

struct Hashed<R> {
    inner: R,
    hash: Context,
}

impl Header {
    pub fn new(started_at: Time, signer: &dyn Signer, passport_kid: &str) -> Self {
        Self {
            format: FORMAT,
            started_at,
            signing_key: signer.public_jwk(),
            passport_kid: passport_kid.into(),
        }
    }
}

impl<W: Write> Writer<W> {
    pub fn begin(out: W, header: &Header) -> io::Result<Self> {
        let hash = Context::new(&SHA256);
        let mut writer = Self { out, hash };
        writer.put(format!("{MAGIC}{VERSION}\n{}\n", json!(header)).as_bytes())?;
        Ok(writer)
    }

    pub fn item(&mut self, item: &Item) -> io::Result<()> {
        let encoded = item.encode()?;
        let length = u32::try_from(encoded.len()).unwrap_or(u32::MAX);
        if length > MAX_ITEM_BYTES {
            let name = &item.name;
            return Err(io::Error::other(format!("{name:?} is larger than 64 MiB")));
        }
        self.put(&length.to_be_bytes())?;
        self.put(&encoded)
    }

    pub fn finish(mut self, signer: &dyn Signer) -> io::Result<()> {
        self.put(&[0; 4])?;
        let statement = json!({"backupSha256": hex::encode(self.hash.finish())});
        let signed = signed_json::sign(signer, &statement).map_err(io::Error::other)?;
        writeln!(self.out, "{signed}")?;
        self.out.flush()
    }

    fn put(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hash.update(bytes);
        self.out.write_all(bytes)
    }
}

impl<R: BufRead> Reader<R> {
    /// Nothing is to be believed until the last item has been read.
    pub fn open(inner: R) -> Result<(Header, Self), Fault> {
        let hash = Context::new(&SHA256);
        let mut source = Hashed { inner, hash };
        if source.exactly(MAGIC.len() as u32).ok().as_deref() != Some(MAGIC.as_bytes()) {
            return Err(Fault::Foreign);
        }
        let version = source.line()?;
        if version != VERSION.as_bytes() {
            let version = printable(&String::from_utf8_lossy(&version), 20);
            return Err(Fault::Unknown(format!("the file version {version}")));
        }
        let header: Header = serde_json::from_slice(&source.line()?).or(Err(Fault::Altered))?;
        if header.format != FORMAT {
            return Err(Fault::Unknown(format!("data in format {}", header.format)));
        }
        let key = PublicKey::from_jwk(&header.signing_key).or(Err(Fault::Altered))?;
        let ended = false;
        Ok((header, Self { source, key, ended }))
    }

    /// The key that the file says it is signed with.
    pub fn key(&self) -> &PublicKey {
        &self.key
    }

    fn item(&mut self) -> Result<Option<Item>, Fault> {
        let length = self.source.exactly(4)?.try_into().or(Err(Fault::CutOff))?;
        match u32::from_be_bytes(length) {
            0 => self.check_end().map(|()| None),
            length @ ..=MAX_ITEM_BYTES => {
                let item = Item::decode(&self.source.exactly(length)?);
                item.map(Some).ok_or(Fault::Altered)
            }
            _ => Err(Fault::Altered),
        }
    }

    fn check_end(&mut self) -> Result<(), Fault> {
        let hash = hex::encode(self.source.hash.clone().finish());
        let signed: Map<String, Value> =
            serde_json::from_slice(&self.source.line()?).or(Err(Fault::Altered))?;
        // Other spellings of a signature verify too, and ours has only one.
        let signature = signed.get("signature").and_then(Value::as_str);
        let whole = signature.and_then(crypto::from_base64url).is_some()
            && signed.get("backupSha256").is_some_and(|said| *said == hash)
            && signed_json::is_signed_by(&self.key, &signed)
            && self.source.inner.fill_buf()?.is_empty();
        whole.then_some(()).ok_or(Fault::Altered)
    }
}

impl<R: BufRead> Iterator for Reader<R> {
    type Item = Result<Item, Fault>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.ended {
            return None;
        }
        let next = self.item().transpose();
        self.ended = !matches!(next, Some(Ok(_)));
        next
    }
}

impl<R: BufRead> Hashed<R> {
    fn exactly(&mut self, length: u32) -> Result<Vec<u8>, Fault> {
        let mut bytes = vec![0; length as usize];
        self.inner.read_exact(&mut bytes)?;
        self.hash.update(&bytes);
        Ok(bytes)
    }

    fn line(&mut self) -> Result<Vec<u8>, Fault> {
        let mut line = Vec::new();
        Read::take(&mut self.inner, MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        self.hash.update(&line);
        match line.pop() {
            Some(b'\n') => Ok(line),
            _ if self.inner.fill_buf()?.is_empty() => Err(Fault::CutOff),
            _ => Err(Fault::Altered),
        }
    }
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::UnexpectedEof => Self::CutOff,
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
    use crate::store::{Fact, Partition};

    fn file(items: &[Item], named: &SoftwareKey, signer: &SoftwareKey) -> Vec<u8> {
        let mut bytes = Vec::new();
        let header = Header::new(Time::from_ms(1), named, "kid");
        let mut writer = Writer::begin(&mut bytes, &header).unwrap();
        items.iter().for_each(|item| writer.item(item).unwrap());
        writer.finish(signer).unwrap();
        bytes
    }

    fn read(bytes: &[u8]) -> Result<Vec<Item>, Fault> {
        Reader::open(bytes)?.1.collect()
    }

    fn any_item() -> impl Strategy<Value = Item> {
        let fact = prop_oneof![
            any::<([u8; 8], Option<i64>)>().prop_map(|(version, expires_ms)| Fact::Record {
                version,
                expires_ms
            }),
            Just(Fact::NoRecord),
            any::<u64>().prop_map(|position| Fact::Entry { position }),
            any::<(String, bool)>().prop_map(|(member, present)| Fact::Member { member, present }),
        ];
        (any::<(String, Vec<u8>)>(), fact).prop_map(|((name, bytes), fact)| Item {
            partition: Partition::of(&name),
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
            let said = read(&bytes).unwrap_err().to_string();
            assert!(said.contains(cause), "{said}");
        }
    }
}
