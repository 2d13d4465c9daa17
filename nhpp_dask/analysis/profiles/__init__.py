"""Each observation's own typical day or week, and how well that foretells its later events."""
