"""Everything that is guessed about a table. docs/internals/tables.md states the rules."""
