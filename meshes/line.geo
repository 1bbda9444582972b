// A line of length 10 in n cells (the paper's Example 1).
DefineConstant[ n = 10 ];

Point(1) = {0, 0, 0};
Point(2) = {10, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = n + 1;

Physical Point("left", 1) = {1};
Physical Point("right", 2) = {2};
Physical Curve("domain", 8) = {1};
