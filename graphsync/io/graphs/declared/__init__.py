"""Readers for the graph formats that declare themselves by a banner, keyword or magic number."""
