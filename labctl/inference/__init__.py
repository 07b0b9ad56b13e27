"""From counts to a state with error bars. No I/O."""
