//! `attp simulate`: a history of events in, the agents' standing after each out.

use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use indicatif::ProgressIterator;
use serde::Deserialize;

use super::{Failure, Outcome};
use crate::config::ConfigDocument;
use crate::trust::{Policy, Simulation, SimulationEvent};
use crate::{strict_json, text};

#[derive(Args)]
pub struct Options {
    /// A file whose [policy] table to use, in place of the default policy
    #[arg(long, short)]
    config: Option<PathBuf>,
    /// One JSON event on each line; - for standard input
    #[arg(value_name = "EVENTS.jsonl")]
    events: PathBuf,
}

/// The other tables are left unread, so that a policy can be tried without the secrets.
#[derive(Deserialize)]
struct PolicyOnly {
    policy: Option<Policy>,
}

pub fn run(options: &Options) -> Outcome {
    let policy = match &options.config {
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
    let at_line = |line: usize, problem| {
        Failure::Usage(format!(
            "{}, line {line}: {problem}",
            options.events.display()
        ))
    };
    let history = read(&options.events)
        .map_err(Failure::Usage)?
        .replace("\r\n", "\n");
    let mut events = Vec::new();
    for (number, line) in (1..).zip(history.split(['\n', '\r'])) {
        if !line.trim().is_empty() {
            let event: SimulationEvent =
                strict_json::parse_object(line.as_bytes()).map_err(|problem| {
                    at_line(number, problem.replace(" at line 1 column", " at column"))
                })?;
            events.push((number, event));
        }
    }
    if events.is_empty() {
        return Err(Failure::Usage(format!(
            "{} has no events",
            options.events.display()
        )));
    }

    // Agents share their principal's limits, so a file that lists one agent after another must
    // still run in the order of time.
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
                .map_err(|problem| at_line(*number, problem))?,
        ));
    }
    reports.sort_unstable_by_key(|(number, _)| *number);

    let mut out = BufWriter::new(io::stdout().lock());
    let written = reports.iter().try_for_each(|(_, report)| {
        serde_json::to_writer(&mut out, report)?;
        writeln!(out)
    });
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Usage(format!("cannot write the result: {error}")))
        }
        _ => Ok(()),
    }
}

fn read(path: &Path) -> Result<String, String> {
    if path != Path::new("-") {
        return text::read(path);
    }
    let mut bytes = Vec::new();
    io::stdin()
        .read_to_end(&mut bytes)
        .map_err(|error| format!("cannot read standard input: {error}"))?;
    Ok(text::decode(&bytes).into_owned())
}
