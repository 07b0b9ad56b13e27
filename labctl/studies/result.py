"""What a study found, and the files that show it."""

import csv
import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labctl.base.remarks import Remark, remarks_dict
from labctl.studies.rows import Row

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Study:
    """The tables of a study, as lists of rows; `pandas.DataFrame(study.losses)` takes them as they are."""

    losses: list[Row]
    """A row for each state, design, loss and photon number."""
    ranking: list[Row]
    """For each state, the designs at the most photons, lowest infidelity first."""
    warnings: list[Remark]
    folder: Path | None = None
    findings: list[Row] = field(default_factory=list)
    """For the paper's study, its statements beside our figures."""
    axes: dict[str, list[Any]] = field(default_factory=dict)
    """For the paper's study, each design's (runs, rungs, 3) axes at its third point."""

    def figures(self) -> dict[str, "Figure"]:
        """Draw the figures, and return them by the names of their files."""
        from labctl.studies.figures import study_figures
        from labctl.studies.paper_figures import paper_figures

        return paper_figures(self.losses, self.axes) if self.findings else study_figures(self.losses)

    def to_dict(self) -> dict[str, Any]:
        """Return the study as `--json` prints it."""
        content = {"status": "completed", "study": self.folder and str(self.folder), "ranking": self.ranking}
        findings = {"findings": self.findings} if self.findings else {}
        return content | findings | {"losses": self.losses} | remarks_dict(self.warnings)

    def write(self, folder: Path) -> None:
        """Write the tables, the result and the figures."""
        from labctl.reports.style import save_figure, write_file

        write_file(folder / "losses.csv", _csv(self.losses))
        write_file(folder / "ranking.csv", _csv(self.ranking))
        write_file(folder / "result.json", json.dumps(self.to_dict(), indent=2, allow_nan=False).encode())
        for name, figure in self.figures().items():
            for suffix in ("pdf", "png"):
                save_figure(figure, folder / f"{name}.{suffix}")

    def __repr__(self) -> str:
        lines = (
            f"\n  {row['design']} on {row['state']}: infidelity {row['infidelity']:.3g} ± "
            f"{row['infidelity_std']:.2g} at N = {row['photons']:,}"
            for row in self.ranking
        )
        return f"Study({''.join(lines)}\n)"


def _csv(rows: list[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(name for row in rows for name in row)))
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode("utf-8-sig")  # without the mark, Excel garbles Greek letters
