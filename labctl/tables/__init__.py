"""Tables of counts, from the files that labs already have."""
