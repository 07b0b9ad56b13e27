"""The formats that counts come in, each turned into rows of cells."""
