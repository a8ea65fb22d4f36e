"""Read phases from a counting register, in one go or bit by bit."""
