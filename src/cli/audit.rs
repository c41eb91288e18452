//! `attp audit`: exports an audit chain, and verifies an export offline.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use reqwest::Method;
use serde::de::DeserializeOwned;

use super::remote::RemoteAuthority;
use super::{CommandError, CommandResult, print_line};
use crate::audit::ChainVerifier;
use crate::{files, strict_json, text};

#[derive(clap::Subcommand)]
pub enum AuditCommand {
    /// Download a chain as JSON lines
    Export {
        /// A principal's id, or `system` [default: a principal's own, or for an operator `system`]
        #[arg(long)]
        chain: Option<String>,
        /// Write this file, whole or not at all, instead of standard output
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        remote: RemoteAuthority,
    },
    /// Check an export offline, and name the first bad position
    Verify {
        /// The export, or - for standard input
        file: PathBuf,
        /// The authority's /.well-known/jwks.json
        #[arg(long, value_name = "FILE")]
        jwks: PathBuf,
        /// An earlier receipt or checkpoint that the chain must still contain; may be repeated
        #[arg(long, value_name = "FILE")]
        receipt: Vec<PathBuf>,
    },
    /// Have the authority move old, sealed entries from its store to files in archive_dir
    Archive(super::archive::ArchiveArgs),
}

pub async fn run(command: AuditCommand) -> CommandResult {
    match command {
        AuditCommand::Export {
            chain,
            output: None,
            remote,
        } => export(&remote, chain, &mut std::io::stdout()).await,
        AuditCommand::Export {
            chain,
            output: Some(path),
            remote,
        } => {
            let mut file = files::temp_file_beside(&path)
                .map_err(|error| CommandError::for_file(&path, error))?;
            export(&remote, chain, &mut file).await?;
            files::persist(file, &path).map_err(|error| CommandError::for_file(&path, error))
        }
        AuditCommand::Verify {
            file,
            jwks,
            receipt,
        } => verify(&file, &jwks, &receipt),
        AuditCommand::Archive(options) => super::archive::run(options).await,
    }
}

async fn export(
    remote: &RemoteAuthority,
    chain: Option<String>,
    out: &mut impl Write,
) -> CommandResult {
    let request = remote
        .request(Method::GET, "/v1/audit")?
        .query(&[("chain", chain)]);
    let mut response = remote.send(request).await?;
    let interrupted = |_| {
        CommandError::Failed(
            "the export broke off before its end; unless the connection was lost, the \
             authority's log has the cause"
                .into(),
        )
    };
    while let Some(chunk) = response.chunk().await.map_err(interrupted)? {
        out.write_all(&chunk)
            .map_err(|error| CommandError::Failed(format!("cannot write the export: {error}")))?;
    }
    Ok(())
}

fn verify(path: &Path, jwks: &Path, receipts: &[PathBuf]) -> CommandResult {
    let mut verifier = ChainVerifier::new(&read_json_file(jwks)?)
        .map_err(|problem| CommandError::for_file(jwks, problem))?;
    for receipt in receipts {
        verifier
            .require_inclusion(&read_json_file(receipt)?)
            .map_err(|problem| CommandError::for_file(receipt, problem))?;
    }
    let report_broken_chain = |cause: String| {
        print_line(text::printable(&cause, 1_000));
        CommandError::Failed(String::new())
    };
    for (line, number) in open_export(path)
        .map_err(|error| CommandError::for_file(path, error))?
        .split(b'\n')
        .zip(1_u64..)
    {
        let line = line.map_err(|error| CommandError::for_file(path, error))?;
        if !line.trim_ascii().is_empty() {
            verifier
                .verify_line(&line)
                .map_err(|error| report_broken_chain(format!("{error} (line {number})")))?;
        }
    }
    let (chain, end) = verifier
        .finish()
        .map_err(|error| report_broken_chain(error.to_string()))?;
    print_line(format!(
        "intact: the chain {chain:?} has {} entries and ends in {}",
        end.position,
        hex::encode(end.hash)
    ));
    Ok(())
}

/// Opens an export as UTF-8. A chain can be far larger than memory, so it is streamed, unless it is
/// UTF-16 (which PowerShell's `>` writes): that is read whole and converted.
fn open_export(path: &Path) -> std::io::Result<Box<dyn BufRead>> {
    let source: Box<dyn Read> = if path == "-" {
        Box::new(std::io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut reader = BufReader::new(source);
    if !matches!(reader.fill_buf()?, [0xff | 0xfe | 0, ..] | [_, 0, ..]) {
        return Ok(Box::new(reader));
    }
    let mut bytes = Vec::new();
    reader.read_to_end(&mut bytes)?;
    Ok(Box::new(std::io::Cursor::new(
        text::decode(&bytes).into_owned(),
    )))
}

fn read_json_file<T: DeserializeOwned>(path: &Path) -> Result<T, CommandError> {
    strict_json::parse_object(text::read(path).map_err(CommandError::Usage)?.as_bytes())
        .map_err(|problem| CommandError::for_file(path, problem))
}
