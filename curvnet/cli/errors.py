"""Turn every failure into one line on the standard error, and a non-zero exit code."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import click

from curvnet.cli.outputs import Job
from curvnet.errors import FileError


class OneLineGroup(click.Group):
    """Exits with 1 after a failure, 2 after a wrong command line, and 130 after Ctrl-C."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with _errors_as_one_line():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with _errors_as_one_line():
            return super().invoke(ctx)


def run_jobs(jobs: Sequence[Job], work: Callable[[Job], str]) -> None:
    """Do each job and print its summary. A failure does not stop the others, but fails the run."""
    import torch
    from tqdm import tqdm

    failures = 0
    # With `disable=None` the bar shows only on a terminal.
    with tqdm(jobs, unit="file", disable=len(jobs) == 1 or None, leave=False) as bar:
        for job in bar:
            try:
                with torch.no_grad():
                    summary = work(job)
            except Exception as error:
                failures += 1
                frame = f" (time {job.time})" * (job.time is not None)
                line, stream = f"Error: {_describe(error, job.source)}{frame}", sys.stderr
            else:
                line, stream = f"{job}: {summary}", sys.stdout
            with bar.external_write_mode():
                _print_line(line, stream)
    if failures:
        if len(jobs) > 1:
            remark(f"{failures} of {len(jobs)} inputs failed")
        raise click.exceptions.Exit(1)


def report(line: str) -> None:
    """Print a job's result on the standard output."""
    _print_line(line, sys.stdout)


def caution(subject: object, warning: object) -> None:
    """Print a warning about an input or an output."""
    # The note on an SWC file's unit comes with every scan in millimetres, and means no fault.
    is_note = getattr(warning, "kind", "") == "SWC unit"
    remark(f"{subject}: {'' if is_note else 'warning: '}{warning}")


def remark(line: str) -> None:
    """Print a note on the standard error."""
    _print_line(line, sys.stderr)


@contextmanager
def _errors_as_one_line() -> Iterator[None]:
    try:
        yield
    except (click.exceptions.Exit, click.exceptions.NoArgsIsHelpError, BrokenPipeError):
        raise
    except KeyboardInterrupt:
        remark("Interrupted")
        raise click.exceptions.Exit(130) from None
    except Exception as error:
        remark(f"Error: {_describe(error)}")
        raise click.exceptions.Exit(getattr(error, "exit_code", 1)) from None


def _describe(error: Exception, source: Path | None = None) -> str:
    if isinstance(error, click.ClickException):
        text = error.format_message()
    elif os.environ.get("CURVNET_DEBUG"):
        raise error
    elif isinstance(error, ValueError | OSError):
        text = str(error)
    # On the CPU, torch reports a lack of memory as a plain RuntimeError.
    elif "MemoryError" in type(error).__name__ or "DefaultCPUAllocator" in str(error):
        text = "out of memory; give a smaller --memory or --tile, or choose another --device"
    else:
        text = f"{type(error).__name__}: {error}; set CURVNET_DEBUG=1 for the traceback"
    named = source is None or (isinstance(error, FileError) and text.startswith(str(source)))
    return " ".join((text if named else f"{source}: {text}").splitlines())


def _print_line(line: str, stream: TextIO) -> None:
    """Print a line, escaping the characters that the console cannot show, as in a file's name."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    click.echo(line.encode(encoding, "backslashreplace").decode(encoding), stream)
