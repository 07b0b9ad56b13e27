"""Pages and figures: the report, the live view and the notebook display."""
