//! `attp audit`.

use std::fs::File;
use std::io::{BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use reqwest::Method;
use serde::de::DeserializeOwned;

use super::remote::Remote;
use super::{Failure, Outcome, say};
use crate::audit::ChainVerifier;
use crate::files;
use crate::{strict_json, text};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Download a chain as JSON lines
    Export {
        /// A principal's id, or `system` [default: a principal's own, or for an operator `system`]
        #[arg(long)]
        chain: Option<String>,
        /// Write this file, whole or not at all, instead of standard output
        #[arg(long, short, value_name = "FILE")]
        output: Option<PathBuf>,
        #[command(flatten)]
        remote: Remote,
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
    Archive(super::archive::Options),
}

pub async fn run(command: Command) -> Outcome {
    match command {
        Command::Export {
            chain,
            output: None,
            remote,
        } => export(&remote, chain, &mut std::io::stdout()).await,
        Command::Export {
            chain,
            output: Some(path),
            remote,
        } => {
            let mut file = files::temp_file_beside(&path).map_err(|error| about(&path, error))?;
            export(&remote, chain, &mut file).await?;
            files::persist(file, &path).map_err(|error| about(&path, error))
        }
        Command::Verify {
            file,
            jwks,
            receipt,
        } => verify(&file, &jwks, &receipt),
        Command::Archive(options) => super::archive::run(options).await,
    }
}

async fn export(remote: &Remote, chain: Option<String>, out: &mut impl Write) -> Outcome {
    let request = remote
        .request(Method::GET, "/v1/audit")?
        .query(&[("chain", chain)]);
    let mut response = remote.send(request).await?;
    let broke_off = |_| {
        Failure::Negative(
            "the export broke off before its end; unless the connection was lost, the \
             authority's log has the cause"
                .into(),
        )
    };
    while let Some(chunk) = response.chunk().await.map_err(broke_off)? {
        out.write_all(&chunk)
            .map_err(|error| Failure::Negative(format!("cannot write the export: {error}")))?;
    }
    Ok(())
}

fn verify(path: &Path, jwks: &Path, receipts: &[PathBuf]) -> Outcome {
    let mut verifier =
        ChainVerifier::new(&json_file(jwks)?).map_err(|problem| about(jwks, problem))?;
    for receipt in receipts {
        verifier
            .require_inclusion(&json_file(receipt)?)
            .map_err(|problem| about(receipt, problem))?;
    }
    let broken = |cause: String| {
        say(text::printable(&cause, 1_000));
        Failure::Negative(String::new())
    };
    for (line, number) in open(path)
        .map_err(|error| about(path, error))?
        .split(b'\n')
        .zip(1_u64..)
    {
        let line = line.map_err(|error| about(path, error))?;
        if !line.trim_ascii().is_empty() {
            verifier
                .verify_line(&line)
                .map_err(|why| broken(format!("{why} (line {number})")))?;
        }
    }
    let (chain, end) = verifier.finish().map_err(|why| broken(why.to_string()))?;
    say(format!(
        "intact: the chain {chain:?} has {} entries and ends in {}",
        end.position,
        hex::encode(end.hash)
    ));
    Ok(())
}

/// A chain can be far larger than memory, so only UTF-16, which PowerShell's `>` writes, is read whole.
fn open(path: &Path) -> std::io::Result<Box<dyn BufRead>> {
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

fn json_file<T: DeserializeOwned>(path: &Path) -> Result<T, Failure> {
    strict_json::parse_object(text::read(path).map_err(Failure::Usage)?.as_bytes())
        .map_err(|problem| about(path, problem))
}

pub(super) fn about(path: &Path, problem: impl std::fmt::Display) -> Failure {
    Failure::Usage(format!("{}: {problem}", path.display()))
}
