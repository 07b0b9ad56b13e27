"""How a result shows in Jupyter: tables alone, so that it needs no plotting library."""

from labctl.analysis.partial_result import PartialResult
from labctl.analysis.result import Result
from labctl.reports.state_tables import chsh_table, data_table, density_table, seen_tables, state_table
from labctl.reports.templating import render


def result_html(result: Result) -> str:
    """Return a fragment of HTML that takes its fonts and colours from the notebook."""
    tables = [data_table(result)]
    if isinstance(result, PartialResult):
        tables = [*seen_tables(result), *tables]
    elif result.has_estimate:
        tables = [state_table(result), *tables, density_table(result)]
        tables += [chsh_table(result)] if result.arms == 2 else []
    return render("notebook.html", result=result, tables=tables)
