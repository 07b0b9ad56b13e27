"""From time tags to the delays, coincidence window and pump rate that a bench file needs."""
