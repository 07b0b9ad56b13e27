"""From a run or a table of counts to a result with error bars and warnings."""
