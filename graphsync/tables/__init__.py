"""From text or a data frame to columns: encodings, numerals, fields and end columns."""
