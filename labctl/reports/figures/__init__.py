"""The figures of a report. Each function returns one, and is called within `style.paper_style`."""
