"""A routine analyses each new forecast that arrives, and carries on what it has learnt."""
