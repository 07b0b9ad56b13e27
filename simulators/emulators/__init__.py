"""Byte-level stand-ins for the instruments, so that the real drivers run without hardware."""
