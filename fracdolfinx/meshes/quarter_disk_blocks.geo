// The unit quarter disk in three blocks of n x n quadrilaterals (the paper's Example 4).
DefineConstant[ n = 8, degree = 1 ];
s = Sqrt(2) / 2;

Point(1) = {0, 0, 0};
Point(2) = {0.5, 0, 0};
Point(3) = {s / 2, s / 2, 0};
Point(4) = {0, 0.5, 0};
Point(5) = {1, 0, 0};
Point(6) = {s, s, 0};
Point(7) = {0, 1, 0};

Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Line(5) = {2, 5};
Line(6) = {3, 6};
Line(7) = {4, 7};
Circle(8) = {5, 1, 6};
Circle(9) = {6, 1, 7};

Curve Loop(1) = {1, 2, 3, 4};
Curve Loop(2) = {5, 8, -6, -2};
Curve Loop(3) = {6, 9, -7, -3};
For block In {1:3}
  Plane Surface(block) = {block};
EndFor

Transfinite Curve{1:9} = n + 1;
Transfinite Surface{1:3};
Recombine Surface{1:3};
// Smoothing would move the inner nodes away from the paper's.
Mesh.Smoothing = 0;
Mesh.ElementOrder = degree;

Physical Curve("left", 1) = {4, 7};
Physical Curve("bottom", 3) = {1, 5};
Physical Curve("arc", 7) = {8, 9};
Physical Surface("domain", 8) = Surface{:};
