//! `attp simulate`: runs a history of events through the trust engine, and prints the agent's trust
//! after each event.

use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::ProgressIterator;
use serde::Deserialize;

use super::{CommandError, CommandResult};
use crate::config::ConfigDocument;
use crate::trust::{Policy, Simulation, SimulationEvent};
use crate::{strict_json, text};

#[derive(Args)]
pub struct SimulateArgs {
    /// A file whose [policy] table to use, in place of the default policy
    #[allow(
        rustdoc::broken_intra_doc_links,
        reason = "help text: [policy] is a TOML table"
    )]
    #[arg(long, short)]
    config: Option<PathBuf>,
    /// One JSON event on each line; - for standard input
    #[arg(value_name = "EVENTS.jsonl")]
    events: PathBuf,
}

/// The `[policy]` table of a config file. The other tables are ignored, so that a policy can be
/// tried without the config's secrets.
#[derive(Deserialize)]
struct PolicyOnly {
    policy: Option<Policy>,
}

pub fn run(args: &SimulateArgs) -> CommandResult {
    let policy = match &args.config {
        None => Policy::default(),
        Some(path) => ConfigDocument::read(path)?
            .parse::<PolicyOnly>()?
            .policy
            .unwrap_or_else(|| {
                eprintln!(
                    "attp: {} has no [policy] table, so the default policy applies",
                    path.display()
                );
                Policy::default()
            }),
    };
    let line_error = |line: usize, problem| {
        CommandError::Usage(format!("{}, line {line}: {problem}", args.events.display()))
    };
    let history = read_file_or_stdin(&args.events)
        .map_err(CommandError::Usage)?
        .replace("\r\n", "\n");
    let mut events = Vec::new();
    for (number, line) in (1..).zip(history.split(['\n', '\r'])) {
        if !line.trim().is_empty() {
            let event: SimulationEvent =
                strict_json::parse_object(line.as_bytes()).map_err(|problem| {
                    line_error(number, problem.replace(" at line 1 column", " at column"))
                })?;
            events.push((number, event));
        }
    }
    if events.is_empty() {
        return Err(CommandError::Usage(format!(
            "{} has no events",
            args.events.display()
        )));
    }

    // Agents share their principal's limits, so events must run in time order even if the file
    // groups them by agent. The reports are printed in the file's order.
    events.sort_by_key(|(_, event)| event.at);
    let (mut simulation, mut reports) = (Simulation::new(&policy), Vec::new());
    for (number, event) in events
        .iter()
        .progress()
        .with_finish(indicatif::ProgressFinish::AndClear)
    {
        reports.push((
            number,
            simulation
                .apply(event)
                .map_err(|problem| line_error(*number, problem))?,
        ));
    }
    reports.sort_unstable_by_key(|(number, _)| *number);

    let mut out = BufWriter::new(io::stdout().lock());
    let written = reports.iter().try_for_each(|(_, report)| {
        serde_json::to_writer(&mut out, report)?;
        writeln!(out)
    });
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(CommandError::Usage(
            format!("cannot write the result: {error}"),
        )),
        _ => Ok(()),
    }
}

fn read_file_or_stdin(path: &Path) -> Result<String, String> {
    if path != Path::new("-") {
        return text::read(path);
    }
    let mut bytes = Vec::new();
    io::stdin()
        .read_to_end(&mut bytes)
        .map_err(|error| format!("cannot read standard input: {error}"))?;
    Ok(text::decode(&bytes).into_owned())
}
