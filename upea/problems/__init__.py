"""The kinds of problem, and the readers of their files."""
