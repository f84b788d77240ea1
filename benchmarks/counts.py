"""Records of solved files as text: a line for each, and counts by group."""

from collections.abc import Iterable, Sequence

from .solving import FLOAT32_SLACK, Record, Settings

HEADER = (
    f"{'problem':<36}{'n':>6} {'method':<7}{'status':<19}{'gap':>9}{'violation':>10}"
    f"{'iters':>7}{'compile s':>10}{'solve ms':>10}  verdict"
)


def record_line(record: Record) -> str:
    return (
        f"{record.name:<36}{record.variables:>6} {record.method:<7}{record.status:<19}"
        f"{record.gap:>9.1e}{record.violation:>10.1e}{record.iterations:>7}"
        f"{record.compile_seconds:>10.1f}{1e3 * record.solve_seconds:>10.2f}  {_in_words(record)}"
    )


def _in_words(record: Record) -> str:
    if record.wrong:
        return "WRONG"
    if record.passed:
        return "pass"
    return "pass with more starts" if record.passed_with_starts else record.error or "miss"


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def names(records: Iterable[Record]) -> str:
    return ", ".join(record.name for record in records) or "none"


def summary(records: Sequence[Record], settings: Settings) -> str:
    """The counts by group as Markdown, with the misses and the wrong statuses named."""
    columns = {
        "Problems": lambda record: True,
        "Pass": lambda record: record.passed,
        "SOLVED": lambda record: record.status == "SOLVED",
        "Feasible": lambda record: record.feasible,
        "Wrong status": lambda record: record.wrong,
    }
    if settings.starts > 1:
        columns[f"Pass, {settings.starts} starts"] = lambda record: record.passed_with_starts
    if settings.precision == "float32":
        columns[f"Pass to {FLOAT32_SLACK:g}"] = lambda record: record.near
    rows, misses = [], []
    for group in sorted({record.group for record in records}):
        members = [record for record in records if record.group == group]
        rows.append([group, *(sum(map(counts, members)) for counts in columns.values())])
        if missed := [record for record in members if not record.passed]:
            misses.append(f"- Missed, {group}: {names(missed)}.")
    if settings.starts > 1:
        missed = [record for record in records if not record.passed_with_starts]
        misses.append(f"- Missed with {settings.starts} starts: {names(missed)}.")
    wrong = [f"{record.name} ({record.status})" for record in records if record.wrong]
    return "\n".join(
        [
            markdown_table(["Group", *columns], rows),
            "",
            *misses,
            *(f"- {record.name} failed: {record.error}." for record in records if record.error),
            f"- Wrong status: {', '.join(wrong) or 'none'}.",
        ]
    )
