"""`labctl init`."""

from pathlib import Path
from typing import Annotated

import typer

from labctl.base.errors import InputError
from labctl.cli import options
from labctl.cli.hints import print_next_steps
from labctl.cli.output import plain, print_json, stdout


def init(
    bench: Annotated[
        Path, typer.Argument(metavar="BENCH", help="The bench file to write, which must be new.")
    ] = Path("bench.toml"),
    mount: Annotated[
        str,
        typer.Option(
            metavar="DRIVER",
            help="The kind of rotation mount: elliptec, apt, kbd101, esp, smc100, standa, manual, or a "
            "driver that you have installed.",
        ),
    ] = "elliptec",
    counter: Annotated[
        str,
        typer.Option(
            metavar="DRIVER",
            help="The kind of counter: tdc1, abacus, de2, sr400, keysight53220, pm100, swabian, multiharp, "
            "hydraharp, qutag, or a driver that you have installed.",
        ),
    ] = "tdc1",
    arms: Annotated[
        int,
        typer.Option(
            min=1, max=2, metavar="N", help="The number of arms: 1 for single photons, or 2 for pairs."
        ),
    ] = 1,
    elements: Annotated[
        str,
        typer.Option(
            metavar="LIST",
            help="The optics that turn in each arm, in the order that the light meets them. With a "
            'polarizing splitter, give "qwp,hwp", "hwp,qwp" or "hwp". Without one, give "polarizer" '
            'or "qwp,polarizer".',
        ),
    ] = "qwp,hwp",
    as_json: options.AsJson = False,
) -> None:
    """Write a commented bench file for your devices."""
    from drivers.link import ports_present
    from labctl.bench.template import bench_template
    from labctl.records import disk

    names = elements.lower().replace(",", " ").split()
    text = bench_template(mount.strip().lower(), counter.strip().lower(), arms, names)
    if bench.exists():
        raise InputError(
            f"{bench} already exists, and labctl init never overwrites. Give another name, as in "
            "labctl init new.toml."
        )
    try:
        disk.replace_bytes(bench, text.encode())
    except OSError as error:
        raise InputError(f"Cannot write {bench}: {error.strerror}. Choose another place.") from None
    if as_json:
        print_json({"bench": str(bench)})
        return
    stdout.print(plain(f"Wrote {bench}. Fill in its ports, channels and zero angles."), soft_wrap=True)
    if "\nwindow_std_ns" in text:
        stdout.print(plain("Its coincidence window is only a guess: measure it before a real run."))
    stdout.print(plain(ports_present()), soft_wrap=True)
    print_next_steps("Then test the instruments:", ["check"], bench)
    print_next_steps("Or try it now, without them:", ["run --dry-run"], bench)
