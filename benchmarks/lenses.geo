// The unit square with two lenses, in triangles of size h.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Disk(2) = {0.55, 0.65, 0, 0.25, 0.1};
Disk(3) = {0.45, 0.25, 0, 0.3, 0.08};
BooleanFragments{Surface{1}; Delete;}{Surface{2, 3}; Delete;}
Physical Surface("lenses") = {2, 3};
Physical Surface("matrix") = {4};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
