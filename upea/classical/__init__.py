"""What a classical computer works out about a problem. No estimate rests on it."""
