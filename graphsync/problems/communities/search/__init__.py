"""The search for a good partition: the Leiden method with Locale embeddings."""
