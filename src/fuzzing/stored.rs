//! Fuzz checks for data that attp stores or issues, and later parses again.

#![expect(clippy::unwrap_used, reason = "a panic is how a check fails")]

use serde_json::Value;

use super::{KEY, NOW};
use crate::audit::{ChainLink, parse_entry_line, write_entry_line};
use crate::backup::{BackupHeader, BackupReader, BackupWriter};
use crate::crypto::Signer;
use crate::store::{DumpItem, DumpItemKind, Partition};
use crate::{authority, crypto, identity, store};

/// Reads the input as a backup, a backup item, an archive line, a Redis address, Redis's `INFO`
/// reply, the stop counts file, a sealed key, an agent's assertion, a pseudonym and a decision id.
pub fn stored(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    check_backup(bytes);
    check_archive_line(bytes);
    store::fuzzing::address(&text);
    store::fuzzing::server_info(&text);
    store::fuzzing::stop_counts_file(&text);
    crypto::fuzzing::sealed(&text);
    identity::fuzzing::agent_assertion(&text);
    authority::fuzzing::pseudonym(&text);
    authority::fuzzing::decision_id(&text);
}

/// A backup must round-trip, and must be refused once it is truncated or a bit is flipped.
fn check_backup(bytes: &[u8]) {
    assert_eq!(read_backup(bytes), None, "nothing in it is signed");

    let item = DumpItem::decode(bytes).unwrap_or_else(|| DumpItem {
        partition: Partition::for_key("p"),
        name: "audit".into(),
        fact: DumpItemKind::Entry { position: 1 },
        bytes: bytes.to_vec(),
    });
    let mut file = Vec::new();
    let mut writer = BackupWriter::begin(&mut file, &BackupHeader::new(NOW, &*KEY, "kid")).unwrap();
    writer.write_item(&item).unwrap();
    writer.finish(&*KEY).unwrap();
    assert_eq!(read_backup(&file), Some(vec![item]));

    let sum: usize = bytes.iter().copied().map(usize::from).sum();
    let offset = sum % file.len();
    assert_eq!(read_backup(file.get(..offset).unwrap()), None);
    *file.get_mut(offset).unwrap() ^= 1;
    assert_eq!(read_backup(&file), None);
}

/// The items of a backup, if it is intact and signed with [`KEY`].
fn read_backup(file: &[u8]) -> Option<Vec<DumpItem>> {
    let (_, reader) = BackupReader::open(file).ok()?;
    let is_ours = reader.signing_key() == KEY.public_key();
    let items: Result<Vec<DumpItem>, _> = reader.collect();
    items.ok().filter(|_| is_ours)
}

/// Uses the input both as an archive line and as the entry in one. Each must round-trip.
fn check_archive_line(bytes: &[u8]) {
    let as_entry = serde_json::from_slice::<Value>(bytes).ok().map(|entry| {
        let entry = entry.to_string().into_bytes();
        ChainLink::default().next(&entry).to_stored_entry(&entry)
    });
    for stored_entry in [parse_entry_line(bytes), as_entry].into_iter().flatten() {
        let mut line = Vec::new();
        write_entry_line(&mut line, "p", 1, &stored_entry);
        assert_eq!(parse_entry_line(&line), Some(stored_entry));
    }
}
