"""Models of the black boxes, made from their samples."""
