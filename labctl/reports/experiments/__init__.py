"""The figures of each experiment's report, in a module that is named after the experiment."""
