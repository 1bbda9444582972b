// The unit quarter disk in curved triangles, 2n of them along each straight side.
DefineConstant[ n = 8, degree = 2 ];
h = 1 / (2 * n);

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {0, 1, 0, h};

Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Line(3) = {3, 1};
Curve Loop(1) = {1, 2, 3};
Plane Surface(1) = {1};

Transfinite Curve{1, 3} = 2 * n + 1;
Mesh.ElementOrder = degree;

Physical Curve("left", 1) = {3};
Physical Curve("bottom", 3) = {1};
Physical Curve("arc", 7) = {2};
Physical Surface("domain", 8) = Surface{:};
