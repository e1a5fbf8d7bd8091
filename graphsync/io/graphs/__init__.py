"""Graph files: detecting the format, reading it into edge arrays, and writing labelled graphs."""
