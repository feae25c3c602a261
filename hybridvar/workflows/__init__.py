"""How a configuration becomes objects, and what is written where."""
