// A synthetic aquifer in plan, in metres: a pond where tracer enters, and a hole for a well.
SetFactory("OpenCASCADE");
DefineConstant[ h = 4 ];

Rectangle(1) = {0, 0, 0, 140, 70};
Disk(2) = {30, 35, 0, 6};
Disk(3) = {105, 35, 0, 1};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{3}; Delete; };
BooleanFragments{ Surface{4}; Delete; }{ Surface{2}; Delete; }

well() = Curve In BoundingBox{103, 33, -1, 107, 37, 1};
rim() = Abs(CombinedBoundary{ Surface{:}; });
rim() -= well();
ground() = Surface{:};
ground() -= 2;

Physical Curve("rim", 1) = {rim()};
Physical Curve("well", 2) = {well()};
Physical Surface("pond", 3) = {2};
Physical Surface("ground", 4) = {ground()};

// Cells shrink towards the well, where the flow converges.
Field[1] = MathEval;
Field[1].F = Sprintf("%g * Min(1, 0.06 + Sqrt((x - 105)^2 + (y - 35)^2) / 16)", h);
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
