//! The log: JSON lines on standard error, each with the id of the request that caused it.
//!
//! The server runs each request in a [`request_span`]. Work that moves to another task or thread
//! keeps the id only if it takes the span along, with [`tracing::Instrument::in_current_span`] or
//! [`Span::current`].

use std::fmt;

use tracing::{Event, Level, Span, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::{self, Format, Json, Writer};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, FormattedFields, MakeWriter};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

const REQUEST_SPAN: &str = "request";

/// The stock JSON format, with `request_id` added at the top level of the line. The stock format
/// can show a span's fields only in a nested object.
struct JsonWithRequestId(Format<Json>);

/// Installs the global subscriber. `ATTP_LOG` overrides `default_level`.
pub fn init(default_level: Level) {
    let level = std::env::var("ATTP_LOG").ok();
    let level = level.and_then(|level| level.parse().ok());
    subscriber(level.unwrap_or(default_level), std::io::stderr).init();
}

/// The span has the level `ERROR` so that no filter disables it. It logs nothing by itself.
pub fn request_span(request_id: &str) -> Span {
    tracing::error_span!(parent: None, REQUEST_SPAN, %request_id)
}

fn subscriber(
    level: Level,
    writer: impl for<'a> MakeWriter<'a> + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync {
    // Other crates log errors only, because the debug output of HTTP and Redis libraries can hold
    // credentials. Unlike `EnvFilter`, `Targets` takes no lock when a span is entered.
    let filter = Targets::new()
        .with_default(Level::ERROR)
        .with_target(env!("CARGO_CRATE_NAME"), level);
    let json = format::json()
        .flatten_event(true)
        .with_target(false)
        .with_current_span(false)
        .with_span_list(false);
    let output = tracing_subscriber::fmt::layer()
        // A span stores its one field as plain text. Most requests log nothing, so the JSON
        // encoding is left until a line is written.
        .fmt_fields(format::debug_fn(|text, _, id| write!(text, "{id:?}")))
        .event_format(JsonWithRequestId(json))
        .with_writer(writer);
    tracing_subscriber::registry().with(output).with(filter)
}

impl<S, N> FormatEvent<S, N> for JsonWithRequestId
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let mut spans = context.event_scope().into_iter().flatten();
        let request_id = spans.find(|it| it.name() == REQUEST_SPAN).and_then(|span| {
            serde_json::to_string(&span.extensions().get::<FormattedFields<N>>()?.fields).ok()
        });
        let Some(request_id) = request_id else {
            return self.0.format_event(context, writer, event);
        };
        let mut line = String::new();
        self.0
            .format_event(context, Writer::new(&mut line), event)?;
        match line.strip_suffix("}\n") {
            Some(unclosed) => writeln!(writer, "{unclosed},\"request_id\":{request_id}}}"),
            None => writer.write_str(&line),
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn only_a_line_inside_a_request_has_its_id_even_at_the_strictest_level() {
        let (file, id) = (tempfile::NamedTempFile::new().unwrap(), r#"a "}, \ b"#);
        let subscriber = subscriber(Level::ERROR, file.reopen().unwrap());
        tracing::subscriber::with_default(subscriber, || {
            request_span(id).in_scope(|| {
                tracing::warn!("filtered out");
                tracing::error!(status = 500, "inside");
            });
            tracing::error!(status = 500, "outside");
        });
        let log = std::fs::read_to_string(file.path()).unwrap();
        let parse = |line| serde_json::from_str::<Value>(line).unwrap();
        let [inside, outside] = log
            .lines()
            .map(parse)
            .collect::<Vec<_>>()
            .try_into()
            .unwrap();
        assert_eq!(inside["request_id"], id);
        // The other members are the timestamp, the level, the message and the status.
        assert_eq!(inside.as_object().unwrap().len(), 5, "{inside}");
        assert_eq!(outside.as_object().unwrap().len(), 4, "{outside}");
    }
}
