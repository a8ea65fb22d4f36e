"""The kinds of problem. Each reads its input, and offers evolutions whose phase answers it."""
