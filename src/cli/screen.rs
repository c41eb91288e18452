//! `attp screen`: screens names against sanctions lists, without a server.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;

use super::{CommandError, CommandResult};
use crate::gates::sanctions;
use crate::gates::sanctions::{
    DEFAULT_THRESHOLD, ListSource, Screener, ScreeningHit, THRESHOLD_RANGE,
};
use crate::limits::MAX_COUNTERPARTY_CHARS;
use crate::text::{self, printable};

/// Fewer names than this are screened too quickly for a progress bar to be useful.
const MIN_NAMES_FOR_PROGRESS_BAR: usize = 1_000;
const INPUT_BUFFER_BYTES: usize = 16 << 20;
/// The most hits printed for one name, unless `--json` is given.
const MAX_HITS_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct ScreenArgs {
    /// A list's file or URL, or ofac, eu, uk or un for the official one; may be repeated
    #[arg(long = "list", short, value_name = "FILE", required = true)]
    lists: Vec<String>,
    /// The score from which a name is a match
    #[arg(long, default_value_t = DEFAULT_THRESHOLD, value_parser = parse_threshold)]
    threshold: u8,
    /// Print one line of JSON for each name
    #[arg(long)]
    json: bool,
    /// Report on standard error how long loading and screening took
    #[arg(long)]
    timing: bool,
    /// The names to screen [default: one a line from standard input]
    #[arg(value_name = "NAME")]
    names: Vec<String>,
}

/// The result for one name. With `--json`, it is one line of output.
#[derive(Serialize)]
struct NameReport<'a> {
    query: &'a str,
    r#match: bool,
    results: &'a [ScreeningHit],
}

struct ScreeningRun<'a> {
    args: &'a ScreenArgs,
    screener: Screener,
    bar: ProgressBar,
    matches: usize,
    durations: Vec<Duration>,
}

pub async fn run(args: ScreenArgs) -> CommandResult {
    let started = Instant::now();
    let screener = load_screener(&args.lists)
        .await
        .map_err(CommandError::Usage)?;
    let load_time = started.elapsed();
    let mut run = ScreeningRun {
        args: &args,
        screener,
        bar: progress_bar(),
        matches: 0,
        durations: Vec::new(),
    };
    let screened = match args.names.is_empty() {
        true => run.screen_stdin(),
        false => run.screen_all(args.names.iter().map(String::as_str).collect()),
    };
    run.bar.finish_and_clear();
    screened?;
    if args.timing {
        run.report_timing(load_time);
    }
    match run.matches {
        0 => Ok(()),
        _ => Err(CommandError::Failed(String::new())),
    }
}

impl ScreeningRun<'_> {
    /// Screens the names on standard input. It prints the results for the lines received so far
    /// before it waits for more, so that another program can use it interactively. A file arrives
    /// in one read, which gives the progress bar its total.
    fn screen_stdin(&mut self) -> CommandResult {
        if io::stdin().is_terminal() {
            eprintln!("Type one name a line, and end with Ctrl-D.");
        }
        let mut input = io::BufReader::with_capacity(INPUT_BUFFER_BYTES, io::stdin().lock());
        loop {
            let mut bytes = input.fill_buf().map_err(stdin_error)?.to_vec();
            input.consume(bytes.len());
            match bytes.last() {
                None => return Ok(()),
                // A NUL byte means UTF-16, which cannot be split at a newline byte.
                _ if bytes.contains(&0) => input.read_to_end(&mut bytes),
                Some(b'\n') => Ok(0),
                Some(_) => input.read_until(b'\n', &mut bytes),
            }
            .map_err(stdin_error)?;
            let names = text::decode(&bytes).replace("\r\n", "\n");
            self.screen_all(names.split_terminator(['\n', '\r']).collect())?;
        }
    }

    fn screen_all(&mut self, names: Vec<&str>) -> CommandResult {
        let too_long = |name: &&str| name.chars().count() > MAX_COUNTERPARTY_CHARS;
        if let Some(index) = names.iter().position(too_long) {
            return Err(CommandError::Usage(format!(
                "name {} is longer than the limit of {MAX_COUNTERPARTY_CHARS} characters",
                self.bar.position() + index as u64 + 1
            )));
        }
        let bar = self.bar.clone();
        bar.inc_length(names.len() as u64);
        if names.len() >= MIN_NAMES_FOR_PROGRESS_BAR && bar.is_hidden() {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        let mut out = io::BufWriter::new(io::stdout().lock());
        let to_terminal = io::stdout().is_terminal();
        let written = names.into_iter().try_for_each(|name| {
            bar.inc(1);
            let text = self.screen_name(name.trim());
            match to_terminal {
                true => bar.suspend(|| out.write_all(text.as_bytes()).and_then(|()| out.flush())),
                false => out.write_all(text.as_bytes()),
            }
        });
        // A failed write, even to a closed pipe, is an error: exit code 0 would report names as
        // clear that were never screened.
        let flushed = written.and_then(|()| out.flush());
        flushed.map_err(|error| CommandError::Usage(format!("cannot write the results: {error}")))
    }

    /// Screens one name and returns the text to print, which is empty for a blank name.
    fn screen_name(&mut self, query: &str) -> String {
        if query.is_empty() {
            return String::new();
        }
        let (started, threshold) = (Instant::now(), self.args.threshold);
        let results = self.screener.screen(query, threshold);
        self.durations.push(started.elapsed());
        let report = NameReport {
            query,
            r#match: results.iter().any(|hit| hit.score >= threshold),
            results: &results,
        };
        self.matches += usize::from(report.r#match);
        match self.args.json {
            true => serde_json::to_string(&report).unwrap_or_default() + "\n",
            false => report.to_text(),
        }
    }

    fn report_timing(&mut self, load_time: Duration) {
        self.durations.sort_unstable();
        let percentile_ms = |percent: usize| {
            let time = self.durations.get(self.durations.len() * percent / 100);
            time.map_or(0.0, |time| time.as_secs_f64() * 1e3)
        };
        eprintln!(
            "loaded in {:.2} s; {} names, median {:.3} ms, p99 {:.3} ms",
            load_time.as_secs_f64(),
            self.durations.len(),
            percentile_ms(50),
            percentile_ms(99)
        );
    }
}

impl NameReport<'_> {
    fn to_text(&self) -> String {
        let show = |text| printable(text, MAX_COUNTERPARTY_CHARS);
        let verdict = if self.r#match { "MATCH" } else { "clear" };
        let mut lines = format!("{verdict}  {}\n", show(self.query));
        for ScreeningHit {
            list,
            id,
            name,
            score,
        } in self.results.iter().take(MAX_HITS_SHOWN)
        {
            let id = if id == name { "" } else { id };
            let entry = format!("{} {}", show(list), show(id));
            lines += &format!("  {score:>3}  {}  [{}]\n", show(name), entry.trim_end());
        }
        if let Some(more @ 1..) = self.results.len().checked_sub(MAX_HITS_SHOWN) {
            lines += &format!("       and {more} more, which --json shows\n");
        }
        lines
    }
}

async fn load_screener(lists: &[String]) -> Result<Screener, String> {
    let sources = ListSource::parse_all(lists, Path::new(""))?;
    let versions = try_join_all(sources.iter().map(ListSource::load)).await?;
    let files = sources.iter().zip(&versions);
    let screener =
        Screener::new(files.map(|(source, version)| (source.label.as_str(), &version.file)));
    match screener.is_empty() {
        true => Err(sanctions::NO_NAMES_ERROR.into()),
        false => Ok(screener),
    }
}

fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} names, {eta} left");
    ProgressBar::with_draw_target(Some(0), ProgressDrawTarget::hidden())
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn parse_threshold(text: &str) -> Result<u8, String> {
    let score = text
        .parse()
        .ok()
        .filter(|score| THRESHOLD_RANGE.contains(score));
    score.ok_or_else(|| "give a whole number from 1 to 100".into())
}

fn stdin_error(error: io::Error) -> CommandError {
    CommandError::Usage(format!("cannot read standard input: {error}"))
}
