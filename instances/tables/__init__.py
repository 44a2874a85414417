"""From the bytes that people save to rows, headers and numbers."""
