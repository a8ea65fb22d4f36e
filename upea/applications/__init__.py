"""Jobs that people bring, each a thin layer on the rest. Nothing below imports them."""
