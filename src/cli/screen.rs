//! `attp screen`: names against sanctions lists, with no server.

use std::io::{self, BufRead, IsTerminal, Read, Write};
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use serde::Serialize;

use super::{Failure, Outcome};
use crate::gates::sanctions;
use crate::gates::sanctions::{
    DEFAULT_THRESHOLD, ListSource, Screener, ScreeningHit, THRESHOLD_RANGE,
};
use crate::limits::MAX_COUNTERPARTY_CHARS;
use crate::text::{self, printable};

/// A shorter run is over before a bar could be read.
const NAMES_FOR_A_BAR: usize = 1_000;
const INPUT_BUFFER_BYTES: usize = 16 << 20;
/// Results shown under a name, without `--json`.
const MAX_SHOWN: usize = 10;

#[derive(clap::Args)]
pub struct Options {
    /// A list's file or URL, or ofac, eu, uk or un for the official one; may be repeated
    #[arg(long = "list", short, value_name = "FILE", required = true)]
    lists: Vec<String>,
    /// The score from which a name is a match
    #[arg(long, default_value_t = DEFAULT_THRESHOLD, value_parser = threshold)]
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

#[derive(Serialize)]
struct Line<'a> {
    query: &'a str,
    r#match: bool,
    results: &'a [ScreeningHit],
}

pub async fn run(options: Options) -> Outcome {
    let started = Instant::now();
    let screener = load(&options.lists).await.map_err(Failure::Usage)?;
    let loading = started.elapsed();
    let mut run = Run {
        options: &options,
        screener,
        bar: progress_bar(),
        matches: 0,
        times: Vec::new(),
    };
    let screened = match options.names.is_empty() {
        true => run.screen_input(),
        false => run.screen_all(options.names.iter().map(String::as_str).collect()),
    };
    run.bar.finish_and_clear();
    screened?;
    if options.timing {
        run.report_timing(loading);
    }
    match run.matches {
        0 => Ok(()),
        _ => Err(Failure::Negative(String::new())),
    }
}

struct Run<'a> {
    options: &'a Options,
    screener: Screener,
    bar: ProgressBar,
    matches: usize,
    times: Vec<Duration>,
}

impl Run<'_> {
    /// Answers the lines that have arrived before it waits for more, so that another program can
    /// hold a dialogue with it. A file arrives all at once, which gives the bar its length.
    fn screen_input(&mut self) -> Outcome {
        if io::stdin().is_terminal() {
            eprintln!("Type one name a line, and end with Ctrl-D.");
        }
        let mut input = io::BufReader::with_capacity(INPUT_BUFFER_BYTES, io::stdin().lock());
        loop {
            let mut bytes = input.fill_buf().map_err(unreadable)?.to_vec();
            input.consume(bytes.len());
            match bytes.last() {
                None => return Ok(()),
                // UTF-16 cannot be cut at a newline byte.
                _ if bytes.contains(&0) => input.read_to_end(&mut bytes),
                Some(b'\n') => Ok(0),
                Some(_) => input.read_until(b'\n', &mut bytes),
            }
            .map_err(unreadable)?;
            let names = text::decode(&bytes).replace("\r\n", "\n");
            self.screen_all(names.split_terminator(['\n', '\r']).collect())?;
        }
    }

    fn screen_all(&mut self, names: Vec<&str>) -> Outcome {
        let too_long = |name: &&str| name.chars().count() > MAX_COUNTERPARTY_CHARS;
        if let Some(at) = names.iter().position(too_long) {
            return Err(Failure::Usage(format!(
                "name {} is longer than the limit of {MAX_COUNTERPARTY_CHARS} characters",
                self.bar.position() + at as u64 + 1
            )));
        }
        let bar = self.bar.clone();
        bar.inc_length(names.len() as u64);
        if names.len() >= NAMES_FOR_A_BAR && bar.is_hidden() {
            bar.set_draw_target(ProgressDrawTarget::stderr());
        }
        let mut out = io::BufWriter::new(io::stdout().lock());
        let to_terminal = io::stdout().is_terminal();
        let written = names.into_iter().try_for_each(|name| {
            bar.inc(1);
            let report = self.screen(name.trim());
            match to_terminal {
                true => bar.suspend(|| out.write_all(report.as_bytes()).and_then(|()| out.flush())),
                false => out.write_all(report.as_bytes()),
            }
        });
        // Exit 0 would say that names are clear which were never screened.
        let flushed = written.and_then(|()| out.flush());
        flushed.map_err(|error| Failure::Usage(format!("cannot write the results: {error}")))
    }

    /// The lines to print. A blank name has none.
    fn screen(&mut self, query: &str) -> String {
        if query.is_empty() {
            return String::new();
        }
        let (started, threshold) = (Instant::now(), self.options.threshold);
        let results = self.screener.screen(query, threshold);
        self.times.push(started.elapsed());
        let line = Line {
            query,
            r#match: results.iter().any(|hit| hit.score >= threshold),
            results: &results,
        };
        self.matches += usize::from(line.r#match);
        match self.options.json {
            true => serde_json::to_string(&line).unwrap_or_default() + "\n",
            false => line.for_people(),
        }
    }

    fn report_timing(&mut self, loading: Duration) {
        self.times.sort_unstable();
        let ms = |percent: usize| {
            let time = self.times.get(self.times.len() * percent / 100);
            time.map_or(0.0, |time| time.as_secs_f64() * 1e3)
        };
        eprintln!(
            "loaded in {:.2} s; {} names, median {:.3} ms, p99 {:.3} ms",
            loading.as_secs_f64(),
            self.times.len(),
            ms(50),
            ms(99)
        );
    }
}

impl Line<'_> {
    fn for_people(&self) -> String {
        let show = |text| printable(text, MAX_COUNTERPARTY_CHARS);
        let verdict = if self.r#match { "MATCH" } else { "clear" };
        let mut lines = format!("{verdict}  {}\n", show(self.query));
        for ScreeningHit {
            list,
            id,
            name,
            score,
        } in self.results.iter().take(MAX_SHOWN)
        {
            let id = if id == name { "" } else { id };
            let entry = format!("{} {}", show(list), show(id));
            lines += &format!("  {score:>3}  {}  [{}]\n", show(name), entry.trim_end());
        }
        if let Some(more @ 1..) = self.results.len().checked_sub(MAX_SHOWN) {
            lines += &format!("       and {more} more, which --json shows\n");
        }
        lines
    }
}

async fn load(lists: &[String]) -> Result<Screener, String> {
    let sources = ListSource::parse_all(lists, Path::new(""))?;
    let editions = try_join_all(sources.iter().map(ListSource::load)).await?;
    let files = sources.iter().zip(&editions);
    let screener = Screener::new(files.map(|(source, it)| (source.label.as_str(), &it.file)));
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

fn threshold(text: &str) -> Result<u8, String> {
    let score = text
        .parse()
        .ok()
        .filter(|score| THRESHOLD_RANGE.contains(score));
    score.ok_or_else(|| "give a whole number from 1 to 100".into())
}

fn unreadable(error: io::Error) -> Failure {
    Failure::Usage(format!("cannot read standard input: {error}"))
}
