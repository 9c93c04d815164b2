"""Files as people save them in, clean columns out."""
