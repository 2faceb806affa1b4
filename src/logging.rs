//! The gateway's log on standard error, in the form that its reader takes.

use std::fmt;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::time::SystemTime;

use sigrelay_management::commands::table::printable;
use tracing::{Event, Level, Subscriber};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

/// A writer that drops lines if nobody reads them, so that it never blocks the slow path or a
/// signal.
pub(crate) fn lossy(out: impl Write + Send + 'static, lines: usize) -> (NonBlocking, WorkerGuard) {
    NonBlockingBuilder::default().buffered_lines_limit(lines).finish(out)
}

struct Lines {
    /// The journal adds the time itself, and takes a priority before each line.
    is_for_journal: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, F: for<'a> FormatFields<'a> + 'static>
    FormatEvent<S, F> for Lines
{
    /// A message's further lines are indented, so that no text in one can pass for an entry.
    fn format_event(
        &self,
        context: &FmtContext<'_, S, F>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let (mut text, level) = (String::new(), *event.metadata().level());
        context.format_fields(Writer::new(&mut text), event)?;
        let priority = match level {
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            _ => "<6>",
        };
        let (first, further) = match self.is_for_journal {
            true => (priority.into(), priority),
            false => (
                format!(
                    "{} {level:>5} ",
                    humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH))
                ),
                "",
            ),
        };
        writeln!(
            out,
            "{first}{}",
            printable(text.trim_end()).replace('\n', &format!("\n{further}    "))
        )
    }
}

/// systemd names the stream that leads to the journal, and a child of ours may have another.
fn is_for_journal() -> bool {
    let stream =
        std::fs::metadata("/proc/self/fd/2").map(|own| format!("{}:{}", own.dev(), own.ino()));
    std::env::var("JOURNAL_STREAM").is_ok_and(|named| stream.is_ok_and(|own| own == named))
}

/// What is left is written when the result is dropped.
pub(crate) fn start() -> WorkerGuard {
    let (log, guard) = lossy(std::io::stderr(), 20_000);
    tracing_subscriber::fmt()
        .with_writer(log)
        .event_format(Lines { is_for_journal: is_for_journal() })
        .init();
    guard
}
