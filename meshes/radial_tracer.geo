// The paper's radial tracer test, in metres. Its coordinate r grows towards the pumping well,
// whose axis is at r = 60.127; the tracer starts at r = 30.127.
DefineConstant[ n = 200 ];

Point(1) = {0, 0, 0};
Point(2) = {60, 0, 0};
Line(1) = {1, 2};
Transfinite Curve{1} = n + 1;

Physical Point("far_field", 1) = {1};
Physical Point("well", 2) = {2};
Physical Curve("domain", 8) = {1};
