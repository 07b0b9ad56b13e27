"""`labctl emulate`."""

import secrets
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

import typer
from rich.table import Table
from rich.text import Text

from labctl.base.errors import InputError
from labctl.cli import options
from labctl.cli.output import plain, print_json, print_next_steps, stdout

_MARK = "# Written by labctl emulate, which removes or replaces it. Make lasting changes in the original.\n"


def emulate(
    bench: options.Bench,
    state: Annotated[
        str | None,
        typer.Option(
            "--state",
            metavar="STATE",
            help="The state to simulate: a name such as D or phi+, R:0.9 for R with 10 % white noise, or a "
            "Bloch vector such as 0.6,0,0.8.",
        ),
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(
            min=0, metavar="N", help="The seed of the random numbers, for the noise and the default state."
        ),
    ] = None,
    pty: Annotated[
        bool,
        typer.Option(
            "--pty",
            help="Use virtual serial ports (pseudo-terminals) in place of local TCP ports. This does not "
            "work on Windows.",
        ),
    ] = False,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The bench file to write for the emulated instruments. The default is NAME-emulated.toml.",
        ),
    ] = None,
    as_json: options.AsJson = False,
) -> None:
    """Imitate a bench's instruments until Ctrl-C, so that you can try the real drivers without hardware."""
    from drivers.protocols import SystemClock
    from labctl.bench.emulation import EmulatedLab
    from labctl.bench.file import bench_toml, load_bench
    from labctl.bench.instruments import device_ports
    from labctl.bench.simulation import source_state
    from labctl.lab.interrupts import deferred_interrupts

    described = load_bench(bench)
    out = out or Path(f"{bench.stem}-emulated.toml")
    if out.exists() and out.samefile(bench):
        raise InputError(f"{out} is the bench file itself. Choose another --out.")
    seed = secrets.randbelow(2**31) if seed is None else seed
    bloch = source_state(described, state, seed)
    simulation = described.simulation.model_copy(update={"state": bloch.tolist()})
    lab = EmulatedLab(described.model_copy(update={"simulation": simulation}), bloch, seed, SystemClock())
    with deferred_interrupts() as stop, lab.served(pty=pty) as served, _passing_file(out, bench_toml(served)):
        ports = device_ports(served)
        if as_json:
            print_json({"bench": str(out), "ports": ports, "true_bloch": bloch.tolist(), "seed": seed})
        else:
            source = state or described.simulation.state
            shown = source if isinstance(source, str) else ", ".join(f"{each:z.4g}" for each in bloch)
            _print_welcome(out, device_ports(described), ports, shown)
        sys.stdout.flush()
        while not stop.requested:
            time.sleep(0.05)


@contextmanager
def _passing_file(path: Path, text: str) -> Iterator[None]:
    """Keep a file for the length of the block, since its ports may then pass to another program."""
    from labctl.records import disk

    content = f"{_MARK}\n{text}".encode()
    try:
        if path.exists() and _MARK.strip().encode() not in path.read_bytes():
            raise InputError(
                f"{path} already exists, and labctl emulate did not write it. Choose another --out."
            )
        disk.replace_bytes(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another --out.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            if path.read_bytes() == content:  # or a person, or a newer emulator, has changed it
                path.unlink()


def _print_welcome(
    path: Path, real: Mapping[str, str | None], emulated: Mapping[str, str | None], state: str
) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="cyan", no_wrap=True)
    table.add_column(overflow="fold")
    for role, port in emulated.items():
        table.add_row(role, plain(port).append(plain(f"  in place of {real[role]}", "dim")))
    table.add_row("Light", plain(state))
    stdout.print(table)
    print_next_steps("In another terminal, try:", ("check", "run"), path)
    stdout.print(Text("\nCtrl-C stops the emulators.", "dim"))
