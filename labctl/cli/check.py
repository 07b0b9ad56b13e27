"""`labctl check`."""

from collections.abc import Sequence
from typing import Annotated

import typer
from rich.table import Table
from rich.text import Text

from labctl.cli import options
from labctl.cli.output import plain, print_json, print_notice, stderr, stdout
from labctl.experiments.check.finding import Finding

_STYLES = {"ok": "green", "warning": "bold yellow", "problem": "bold red"}


def check(
    bench: options.Bench,
    seconds: Annotated[float, options.time_option("The time to count at each of four settings.")] = 0.5,
    zero: Annotated[
        bool, typer.Option("--zero", help="First zero the power meter. You are asked to block the beam.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Connect to a bench's instruments, turn the plates and count. Report each problem and its fix."""
    from drivers.connections import ask_at_terminal
    from labctl.api.checking import carry_out, planned_check

    status = stderr.status("", spinner="line")

    def ask(question: str) -> str:
        status.stop()  # the spinner would overwrite the question
        answer = ask_at_terminal(question)
        status.start()
        return answer

    checkup = planned_check(bench, seconds, zero, ask, lambda step: status.update(plain(step)), print_notice)
    try:
        with status:
            carry_out(checkup)
    finally:
        if not as_json:  # after Ctrl-C too
            _print_findings(checkup.findings)
    outcome = checkup.to_dict()
    if as_json:
        print_json(outcome)
    else:
        _print_verdict(len(outcome["problems"]), len(outcome["warnings"]))
    if outcome["problems"]:
        raise typer.Exit(1)


def _print_findings(findings: Sequence[Finding]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for index, (subject, status, message) in enumerate(findings):
        repeated = index and findings[index - 1].subject == subject
        table.add_row("" if repeated else subject, Text(status, _STYLES[status]), plain(message))
    stdout.print(table)


def _print_verdict(problems: int, warnings: int) -> None:
    counted = [
        f"{number} {noun}{'s' * (number > 1)}"
        for number, noun in ((problems, "problem"), (warnings, "warning"))
        if number
    ]
    verdict = f"Found {' and '.join(counted)}." if counted else "The bench is ready."
    stdout.print(Text(f"\n{verdict}", _STYLES["problem" if problems else "warning" if warnings else "ok"]))
