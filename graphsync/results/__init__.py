"""What the solving calls return, and the one rule that decides `gap` and `optimal`."""
