"""One reader for each kind of mesh file, which gives a raw mesh on one rank."""
