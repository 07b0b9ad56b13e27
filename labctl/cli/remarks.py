"""Warnings and notes, as they end a command's output."""

from collections.abc import Iterable

from labctl.cli.output import plain, stdout


def print_remarks(warnings: Iterable[str], notes: Iterable[str]) -> None:
    """Print each as a paragraph, which stays one line in a file or a pipe."""
    for label, style, messages in (("Warning", "yellow", warnings), ("Note", "dim", notes)):
        for message in messages:
            stdout.print(plain(f"\n{label}: {message}", style), soft_wrap=not stdout.is_terminal)
