"""The list of commands. `labctl --help` prints it without loading the parser, which takes much longer."""

import shutil
import textwrap

from labctl.experiments import jobs

SUMMARY = "Control photon-polarization experiments. Try `labctl run`, which needs no hardware."

# Each is the function of that name in the module of that name. The experiments' own commands follow run.
_COMMANDS = {
    "Measure": {
        "run": "Measure a polarization state by adaptive tomography.",
        "bell": "Test the CHSH inequality on photon pairs.",
        "resume": "Continue a run that was stopped or killed.",
    },
    "Set up a bench": {
        "init": "Write a bench file for your devices.",
        "check": "Test the instruments and the light.",
        "delays": "Find the coincidence peaks, with a time tagger or in a file of tags.",
        "move": "Turn the plates to a setting, and leave them there.",
        "calibrate": "Measure the flaws of the optics, so that results allow for them.",
        "emulate": "Imitate the instruments, to try the real drivers without hardware.",
    },
    "Look at results": {
        "analyze": "Work out the result of a run or a file of counts, or compare several.",
        "report": "Write a result or a comparison as one HTML page, with figures.",
        "watch": "Follow a run in the browser.",
        "export": "Write a run or a file of counts for other programs.",
    },
    "Plan": {"study": "Compare ways of choosing the settings, by simulation."},
}


def commands() -> dict[str, dict[str, str]]:
    """Return what each command does, in groups."""
    own = {name: entry.summary for name, entry in jobs().items() if name not in _COMMANDS["Set up a bench"]}
    return _COMMANDS | {"Measure": {"run": "", **own, **_COMMANDS["Measure"]}}


def overview() -> str:
    """Return the text of `labctl --help`."""
    width = max(shutil.get_terminal_size().columns - 1, 40)
    options = {"--version": "Show the version.", "--help": "Show this. After a command, show its options."}
    lines = ["Usage: labctl COMMAND [ARGUMENTS] [OPTIONS]", "", textwrap.fill(SUMMARY, width)]
    for group, summaries in (commands() | {"Options": options}).items():
        lines += ["", f"{group}:"]
        for name, summary in summaries.items():
            lines.append(
                textwrap.fill(summary, width, initial_indent=f"  {name:<12}", subsequent_indent=" " * 14)
            )
    return "\n".join(lines)
