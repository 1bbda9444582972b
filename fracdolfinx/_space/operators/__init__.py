"""From the bilinear forms c and k to matrices."""
